"""One HTML page about a run: its `findings`, set out in `sections` that are made of tables and `charts`."""
