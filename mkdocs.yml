site_name: ppl-bss
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/mathml.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/meeting.md
      - tutorials/artefact.md
      - tutorials/pyro-model.md
  - Separation:
      - separating.md
      - inputs.md
      - files.md
      - rooms.md
      - speech.md
      - sensors.md
      - demixers.md
      - models.md
  - Inference:
      - engine.md
      - recognition.md
      - guides.md
      - learning.md
      - diagnostics.md
  - Results:
      - separation-results.md
      - speed.md
      - papers.md
  - Reference:
      - mathematics.md
      - api.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {warnings: false}
            heading_level: 3
            members_order: source
            inherited_members: true
            show_root_heading: true
            show_source: false
            # Methods by which the engine drives its guides and moves.
            filters:
              - "!^_[^_]"
              - "!^(apply|archive|candidates|draw|log_density|moved_sites|plugged_into)$"
              - "!^(propose|proposed_sites|redraw|redrawn_sites|depth|needs_analysis|separate_share)$"
