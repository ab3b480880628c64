site_name: ppl-bss
theme:
  name: readthedocs
  highlightjs: false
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
