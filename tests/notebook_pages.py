"""A hook of MkDocs, which makes a page of each notebook and its saved outputs."""

import pathlib

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = pathlib.Path(__file__).parents[1] / "notebooks"


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        names = {"unique_key": path.stem}
        text, resources = MarkdownExporter().from_filename(path, names)
        # The theme styles only tables that have no class.
        text = text.replace(' border="1" class="dataframe"', "")
        for name, content in ({f"{path.stem}.md": text} | resources["outputs"]).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
