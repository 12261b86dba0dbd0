site_name: tsfast
site_dir: build/site
strict: true
validation: { anchors: warn, unrecognized_links: warn }
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: false # it would load the AVX-512 library on any CPU
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
