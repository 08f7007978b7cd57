"""batjax inside other programs, and their models inside batjax."""

__all__: list[str] = []
