site_name: jaxdescent
site_description: Minimise a JAX function from thousands of starting points at once.
strict: true
use_directory_urls: false
hooks: [tools/site.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members: false
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            docstring_section_style: list
            # tests/test_reference.py checks the names, also those of `pytree` classes.
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - Guides:
      - fitting.md
      - uncertainty.md
      - models.md
      - solving.md
      - failures.md
      - search.md
      - constraints.md
      - recipes.md
      - derivatives.md
      - scaling.md
      - optax.md
      - migrating.md
      - Changelog: CHANGELOG.md
  - Reference:
      - api.md
      - success.md
      - methods.md
      - problems.md
      - glossary.md
  - Measurements:
      - benchmarks.md
      - benchmarks/README.md
      - papers.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
