from experiments import publish

PAGE = """Prose.

<!-- suite/table -->
| method | AUC |
| --- | --- |
| ours | 0.1 |
| rival | 0.2 |

<!-- suite/empty -->

<!-- suite/not-run -->
| a |
| --- |
| 1 |
"""


def test_marked_tables_are_renewed_and_what_was_not_run_stays(tmp_path, capsys):
    (tmp_path / "suite").mkdir()
    new = "| method | AUC | seconds |\n| --- | --- | --- |\n| ours | 0.90 | 3 |\n"
    for name in ("table", "empty"):
        (tmp_path / "suite" / f"{name}.md").write_text(f"A note.\n\n{new}")
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    for _ in range(2):
        publish.main([str(page), "--results", str(tmp_path)])
        assert page.read_text() == (PAGE.replace("0.1", "0.90").replace("empty -->\n", f"empty -->\n{new}"))
        said = capsys.readouterr().out
        assert "kept the rows of rival" in said
        assert "suite/not-run: kept" in said


def test_every_mark_names_an_experiment():
    names = [
        found["name"] for page in publish.PAGES for found in publish.MARKED_TABLE.finditer(page.read_text())
    ]
    configs = {path.stem for path in (publish.ROOT / "configs" / "experiments").iterdir()}
    assert len(names) == len(set(names)) > 20
    assert {name.split("/")[0] for name in names} <= configs
