site_name: jaxrel
markdown_extensions: [pymdownx.superfences, pymdownx.highlight]
nav:
  - index.md
  - Get an answer: [analyze.md, data.md, reading.md, command-line.md]
  - Fit a model: [fitting.md, bounds.md, priors.md, covariates.md, formulas.md]
  - Parts: [lifetimes.md, modes.md, systems.md, phase-type.md]
  - Repairable units: [maintenance.md, frailty.md, markov-switching.md, hidden-health.md]
  - Plan: [forecasts.md, plans.md, warranty.md, repair-decisions.md]
  - Test and study: [inference.md, test-plans.md, published-tables.md]
  - Go further: [performance.md, large-jobs.md, gradients.md, your-own-model.md, architecture.md, reference.md]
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
