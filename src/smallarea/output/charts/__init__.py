"""Charts as plain descriptions. `plot` draws them with matplotlib and the report as SVG."""
