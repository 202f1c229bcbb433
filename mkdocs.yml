site_name: bess-gym
strict: true
# So that site/index.html opens without a server.
use_directory_urls: false

theme:
  name: material
  font: false # The site asks no other host for anything.
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            docstring_section_style: list
            filters: ["!^_", "!^model_config$"]
            heading_level: 2
            inherited_members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - tutorial.md
      - demand.md
      - cells.md
      - owner.md
      - pack-logs.md
      - experiments.md
      - controllers.md
      - rules.md
      - baselines.md
      - research.md
  - Concepts:
      - model.md
      - hardware.md
      - ageing.md
      - enki.md
      - cellmpc.md
      - bound.md
  - Results:
      - results.md
      - robustness.md
      - performance.md
  - Reference:
      - environments.md
      - scenarios.md
      - api-gym.md
      - api-agents.md
      - glossary.md
  - Development:
      - contributing.md
      - new-effect.md
