site_name: torchconformal
site_description: Conformal prediction for PyTorch and Lightning
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/tools/outputs.py, docs/tools/pages.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # so that no page calls another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light }

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: { generic: true }  # the hook `pages.py` typesets what this marks
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { returns_named_value: false, returns_multiple_items: false }
            extensions: [docs/tools/reference.py]
            filters: ["!^_", "!^(get_extra_state|set_extra_state|train|from_state|with_caveat|training)$"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: false
            show_labels: false
            show_attribute_values: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Concepts: concepts.md
  - Guides:
      - Which options?: options.md
      - Groups, classes and patients: groups.md
      - Tokens, pixels and forecasts: outputs.md
      - Too little data: folds.md
      - Probabilities: probabilities.md
      - Which answers can I act on?: decisions.md
      - A limit on any risk: risks.md
      - Object detection: detection.md
      - Lists of candidates: ranking.md
      - Lists from real models: ranking-models.md
      - Is the promise kept?: audit.md
      - Has my data changed?: shift.md
      - What if it drifts?: drift.md
      - Lightning: lightning.md
      - Several devices: scale.md
      - Other libraries: libraries.md
      - Saving and export: deployment.md
      - Short answers: answers.md
  - Reference:
      - reference/predictors.md
      - reference/callback.md
      - reference/results.md
      - reference/measuring.md
      - reference/features.md
      - reference/scores.md
      - reference/metrics.md
      - reference/tools.md
      - guarantees.md
      - reference/reading.md
      - reference/serving.md
      - reference/distributed.md
      - reference/format.md
      - upgrading.md
  - Results and methods:
      - Results: results.md
      - benchmarks.md
      - Other packages: comparison.md
      - algorithms.md
      - contributing.md
