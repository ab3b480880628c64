# CI's linters, at the versions in constraints.txt. To use: pip install pre-commit && pre-commit install
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        pass_filenames: false
        files: \.(py|toml|md)$|^constraints\.txt$
