site_name: jaxrel
markdown_extensions: [pymdownx.superfences, pymdownx.highlight]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
