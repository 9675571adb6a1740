"""Pictures as SVG, drawn without a plotting library, whose import would take longer than a small run."""
