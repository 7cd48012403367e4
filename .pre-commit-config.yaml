# The tools come from the dev extra, so that they are the versions that CI runs.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types_or: [python, pyi, jupyter, markdown]
      - id: layers
        name: layers
        entry: lint-imports
        language: system
        files: ^jaxvarma/
        pass_filenames: false
      - id: pyright
        name: pyright
        entry: pyright
        language: system
        files: ^jaxvarma/
        pass_filenames: false
        stages: [pre-push]
