"""What users do with a fit, each with its own tables, figures, page and files."""
