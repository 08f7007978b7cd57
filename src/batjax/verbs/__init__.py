"""The verbs: convert the target, choose the default, delegate, record."""
