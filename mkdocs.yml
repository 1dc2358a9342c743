# `mkdocs build` writes the manual to site/. It needs the extra `docs` and no network.
site_name: simgrid
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme would fetch its fonts
  features: [navigation.sections, navigation.expand, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences

hooks:
  - docs/site_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py:PlainDocstrings]
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials: [first-study.md, python.md]
  - How-to guides:
      - inputs.md
      - sweeps.md
      - planning.md
      - hosting.md
      - phases.md
      - own-controller.md
      - stepping.md
      - parallel.md
      - upgrading.md
  - Reference:
      - Running: [commands.md, scenario.md, controllers.md, opf.md, api.md, glossary.md]
      - Files: [grids.md, opendss.md, profiles.md, meters.md, sessions.md, results.md, report.md]
  - Explanation:
      - limits.md
      - methods.md
      - opf-methods.md
      - papers.md
      - performance.md
      - architecture.md
      - credits.md
