"""The suite's report: Markdown with figures, and the requirements that failed."""

import platform
from importlib.metadata import version

import batjax as bat


class Report:
    def __init__(self, folder):
        self.path = folder / "report.md"
        self.failures = []
        self._count = 0
        self._lines = []

    def heading(self, title):
        self.text(f"## {title}")

    def text(self, paragraph):
        self._add("", paragraph)

    def table(self, *titles):
        """Start a table; `row` continues it."""
        self._add("")
        self.row(*titles)
        self._add("|---" * len(titles) + "|")

    def row(self, *cells):
        self._add("| " + " | ".join(map(str, cells)) + " |")

    def figure(self, figure, name, caption):
        from matplotlib import pyplot

        self.path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.path.with_name(f"{name}.png"), dpi=110)
        pyplot.close(figure)
        self.text(f"![{caption}]({name}.png)\n\n{caption}")

    def require(self, condition, what):
        """Record a requirement, and give a word for a table."""
        self._count += 1
        if not condition:
            self.failures.append(what)
        return "ok" if condition else "**FAILED**"

    @property
    def verdict(self):
        summary = f"{self._count - len(self.failures)} of {self._count} requirements are met."
        return "\n".join([summary, *(f"- FAILED: {what}" for what in self.failures)])

    def save(self):
        versions = f"JAX {version('jax')}, Python {platform.python_version()}, {platform.machine()}"
        head = [f"# Numerical suite of batjax {bat.__version__}", "", versions, "", self.verdict]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text("\n".join([*head, *self._lines, ""]), encoding="utf-8")

    def _add(self, *lines):
        self._lines += lines
        print(*lines, sep="\n", flush=True)
