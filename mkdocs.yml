site_name: fode-jax
site_description: Fit, simulate and analyse population models with memory
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site/style.css]
hooks: [docs/site/pages.py]
exclude_docs: site/*.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., inference]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/predator_prey.md
      - tutorials/epidemic.md
      - tutorials/drug.md
  - Fit a model:
      - fitting.md
      - study.md
      - report.md
      - memory.md
      - past.md
      - epidemics.md
      - records.md
      - process_noise.md
  - Write and run a model:
      - models.md
      - published.md
      - derivatives.md
      - events.md
      - groups.md
      - analysis.md
      - decisions.md
      - batches.md
      - solver.md
  - Methods:
      - statistics.md
      - numerics.md
      - benchmarks.md
  - Reference:
      - commands.md
      - faq.md
      - data.md
      - api.md
      - reference/fode_jax.md
      - reference/fode_jax.plots.md
      - reference/fode_jax.models.md
      - reference/fode_inference.md
      - contributing.md
