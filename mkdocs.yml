site_name: msgamp
site_dir: build/manual
use_directory_urls: false # so that the pages open from the disk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network
exclude_docs: |
  *.py
  *.yaml
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Studies: [baselines.md, results.md, channels.md, traffic.md, data.md, unsourced.md, search.md, rare.md, optimal.md]
  - Your own files: [plugins.md, matlab.md, learned.md, signals.md]
  - In any study: [configuration.md, campaigns.md, figures.md, clusters.md]
  - Explanation: [model.md, algorithms.md, intervals.md, performance.md]
  - Reference: [glossary.md, reference/keys.md, reference/columns.md, reference/combinations.md, reference/api.md, storage.md]
  - Development: [contributing.md, architecture.md]
