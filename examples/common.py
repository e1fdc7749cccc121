"""What the studies share: their command line, and how they print and save."""

import argparse
from pathlib import Path

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


def parser(doc):
    options = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--quick", action="store_true", help="a short run, to check the script")
    options.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    return options


def show(title, table, digits=3):
    """Print a DataFrame as a Markdown table."""
    print(f"\n{title}\n")
    print("| | " + " | ".join(map(str, table.columns)) + " |")
    print("|---" * (len(table.columns) + 1) + "|")
    for name, row in table.iterrows():
        cells = [x if isinstance(x, str) else "" if x != x else f"{x:.{digits}f}" for x in row]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def save(figure, folder, name, dpi=110):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=dpi)
    print(f"\nWrote {folder / name}")
