"""Write the tables that the experiments have made into the pages that show them.

A page marks a table with a comment on the line before it, such as `<!-- real/means -->` for
`results/real/means.md`. The prose round it is written by hand.
"""

import argparse
import re
from pathlib import Path

import pandas as pd

from experiments._common import markdown
from tada_torch.io.atomic import atomic_path

ROOT = Path(__file__).parents[1]
PAGES = (
    ROOT / "experiments" / "results.md",
    *(ROOT / "docs" / f"{name}.md" for name in ("speed", "layer-accuracy", "head", "shapes")),
)
MARKED_TABLE = re.compile(r"^<!-- (?P<name>[\w-]+/[\w-]+) -->\n(?P<table>(?:\|.*\n)*)", re.MULTILINE)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--results", type=Path, default=Path("results"), help="default: %(default)s")
    args = parser.parse_args(argv)
    for page in args.pages:
        text = MARKED_TABLE.sub(lambda found: _renewed(found, args.results), page.read_text("utf-8"))
        with atomic_path(page) as temporary:
            temporary.write_text(text, "utf-8")


def _renewed(found: re.Match[str], results: Path) -> str:
    """A run of some methods or inputs leaves the rows of the others as they were, and says so."""
    name, source = found["name"], results / f"{found['name']}.md"
    if not source.exists():
        print(f"{name}: kept, since there is no {source}")
        return found[0]
    new, old = _parsed(source.read_text("utf-8")), _parsed(found["table"])
    if len(old) and set(old.columns) <= set(new.columns):  # The page has chosen its columns.
        new = new[old.columns]
    key = new.columns[0]
    kept = old[~old[key].isin(new[key])] if key in old else new[:0]
    if len(kept):
        print(f"{name}: kept the rows of {', '.join(dict.fromkeys(kept[key]))}")
    table = pd.concat([new, kept.reindex(columns=new.columns, fill_value="")])
    return f"<!-- {name} -->\n{markdown(table)}\n"


def _parsed(text: str) -> pd.DataFrame:
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"]
    return pd.DataFrame(rows[2:], columns=rows[0] if rows else None)


if __name__ == "__main__":
    main()
