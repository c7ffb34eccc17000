site_name: dcmodel
site_description: Difference-of-convex optimisation, written in CVXPY atoms
strict: true
use_directory_urls: false # so that the built site also works from a folder
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Using it:
      - Modelling: modelling.md
      - Atoms: atoms.md
      - Results: results.md
      - Minima: minima.md
      - Pictures: pictures.md
      - From dccp: from-dccp.md
  - A short course:
      - lessons/1-splits.md
      - lessons/2-dca.md
      - lessons/3-envelopes.md
      - lessons/4-multipliers.md
      - lessons/5-minima.md
  - Methods and evidence:
      - Algorithms: algorithms.md
      - Experiments: experiments.md
      - Reliability: reliability.md
      - Performance: performance.md
  - Reference:
      - API: api.md
      - Extending: extending.md
      - Architecture: architecture.md

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
