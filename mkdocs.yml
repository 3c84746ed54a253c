site_name: floq_tf
site_description: floq, offline RL with a flow-matching critic, in TensorFlow and Keras 3
site_dir: build/site
hooks: [docs/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, export, floq_tf]

theme:
  name: material
  font: false  # So that the site asks no other host for anything.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [docs/site.css]

# Paths are from the repository's root: see docs/site_hooks.py.
nav:
  - Overview: README.md
  - Tutorials:
      - A first agent: docs/first-agent.md
      - The paper's agent: docs/paper-agent.md
      - A controller's log: docs/without-a-simulator.md
  - Guides:
      - Agents: docs/agents.md
      - Presets: docs/presets.md
      - Your own logs: docs/own-data.md
      - Control loops: docs/control.md
      - Runs: docs/runs.md
      - Sweeps and reports: docs/sweeps.md
      - OGBench and the paper: docs/paper.md
      - Serving: export/README.md
      - Python: docs/python.md
      - Keras: docs/keras.md
      - Extending: docs/extending.md
      - Contributing: CONTRIBUTING.md
      - Changelog: CHANGELOG.md
  - Reference:
      - Configuration: docs/configuration.md
      - API: docs/api.md
      - Metrics: docs/metrics.md
      - Log formats: docs/log-formats.md
      - Test fixtures: tests/fixtures/README.md
  - Evidence:
      - Results: docs/results.md
      - Performance: docs/performance.md
      - Studies:
          - How they were made: docs/results/README.md
          - docs/results/headline/README.md
          - docs/results/long-horizon/README.md
          - docs/results/mazes/README.md
          - docs/results/control/README.md
          - docs/results/risk/README.md
          - docs/results/sprint/README.md
          - docs/results/ingredients/README.md
          - docs/results/peers/README.md
          - docs/results/critics/README.md
          - docs/results/pipeline/README.md
          - docs/results/hard/README.md
          - docs/results/online/README.md
          - docs/results/steps/README.md
          - docs/results/quickstart/README.md
use_directory_urls: false  # docs/results.md and docs/results/README.md would share one address.

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_hooks.py:AsInHelp]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
