"""The traffic model: the equations of docs/model.md, one step or one route update at a time."""
