"""Write the study as one Markdown page, with each figure and table also in a file of its own."""

from pathlib import Path

import fcuc_bench as fb
from fcuc_bench import plots
from fcuc_bench.paper.sections import Section, sections
from fcuc_bench.paper.study import SAMPLE_DAY, on_variant, run_study
from fcuc_bench.support.files import check_writable, write_atomically
from fcuc_bench.support.progress import Progress, silent
from fcuc_bench.tables.markup import markdown_table, markdown_text
from fcuc_bench.tables.writing import csv_text

_INTRODUCTION = """# The paper's study, redone

Sarvarizadeh, Sigrist, Rouco, Rajabdorri and Lobato, "A Corrective Frequency-Constrained Unit Commitment with
Data-driven Estimation of Optimal UFLS in Island Power Systems". The days are the authors' published data, and
the cases use their published line. Numbers marked "paper" are theirs; all others come from this run. The
paper's simulator settings are not published, and our simulated UFLS differs from theirs.
"""


def variant_note(variant: fb.System) -> str:
    line = "" if variant.published_tobit else " It has no published line, so the paper's is used."
    return (
        f"Our figures are for the system '{variant.name}' ({variant.content_hash}), and the paper's for La Palma.{line}"
    )


def write_study(folder: Path, progress: Progress = silent, variant: fb.System | None = None) -> list[Section]:
    day = on_variant(fb.load_scenario(SAMPLE_DAY), variant)
    check_writable(folder)
    study, page = run_study(progress, variant), [_INTRODUCTION]
    if variant:
        page.append(f"**{markdown_text(variant_note(variant))}**\n")
    for section in (parts := sections(study)):
        write_atomically(folder / f"{section.name}.csv", csv_text(section.header, section.rows))
        page.append(f"## {section.title}\n")
        if section.figure:
            with plots.style():
                plots.save(section.figure(study), folder / section.name)
            page.append(f"![{section.name}]({section.name}.png)\n")
        page.append(markdown_table(section.header, section.rows, section.text_columns))
    for case, result in study.sample.items():
        fb.write_schedule(folder / f"{case.lower().replace(' ', '-')}.csv", day.system, result.schedule_mw)
    write_atomically(folder / "paper.md", "\n".join(page))
    return parts
