"""The `pwafqmc` command."""

import argparse
import json
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from pwafqmc import __version__
from pwafqmc.crystal.readers.names import format_of, name_of
from pwafqmc.support.errors import USER_ERRORS, InputError


def shipped(relative: str) -> Path:
    """A file of the repository that the wheel also carries."""
    package = Path(__file__).parent
    packaged = package / "shipped" / relative
    return packaged if packaged.exists() else package.parent / relative


def init(folder: Path) -> None:
    files = {name: shipped(name) for name in ("config/config.yaml", "structures/Si_distorted.cif")}
    for profile in ("slurm", "slurm-mpi"):
        files[f"profiles/{profile}/config.yaml"] = shipped(f"workflow/profiles/{profile}/config.yaml")
    for name in files:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already; nothing was changed")
    try:
        for name, source in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    print(f"Made {folder}. Put CIFs in its structures folder, and run `pwafqmc run --cores N` inside it.")


def run(flags: Sequence[str]) -> None:
    # Becoming Snakemake leaves no process in between to miss a signal.
    os.execv(
        sys.executable,
        [sys.executable, "-P", "-m", "snakemake", "-s", str(shipped("workflow/Snakefile")), *flags],
    )


def status() -> None:
    from pwafqmc.report.status import describe_material
    from pwafqmc.runs.project import Project

    project = Project.find()
    for material in project.materials.values():
        print(f"{material.name}: " + "\n    ".join([*describe_material(material), *material.notes]))
    for refusal in project.refusals:
        print(f"error: {refusal}")


def plan(path: Path, config_file: Path | None, cores: int | None, as_json: bool = False) -> None:
    from pwafqmc.report.plan import describe_plan, plan_record
    from pwafqmc.runs.material import Material
    from pwafqmc.settings.config import CONFIG_FILE, Config
    from pwafqmc.support.parallel import available_cores, blas_threads

    if config_file and not config_file.exists():
        raise InputError(f"{config_file}: no such file")
    siblings = {path, *filter(format_of, path.parent.glob("*"))}
    config, name = Config.read(config_file or CONFIG_FILE), name_of(path, list(siblings))
    config.unmatched([name_of(other, list(siblings)) for other in siblings], only_like=name)
    materials, cores = (
        Material.at_each_pressure(name, path, config.settings(name)),
        cores or available_cores(),
    )
    try:
        # As in the workflow's jobs. BLAS's idle threads spin, and take cores from a run beside this.
        with blas_threads(1):
            if as_json:
                records = [plan_record(material, cores) for material in materials]
                print(json.dumps(records if materials[0].pressures else records[0], indent=1))
            else:
                for number, material in enumerate(materials):
                    lines = (f"{label + ':':20}{text}" for label, text in describe_plan(material, cores))
                    if number:
                        print()
                    print("\n".join(lines))
    except InputError as error:
        raise InputError(error.about(path)) from None


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(prog="pwafqmc", description="Relax crystals with plane-wave AFQMC.")
    parser.add_argument("--version", action="version", version=f"pwafqmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("init", help="make a project folder with the config and the example").add_argument(
        "folder", type=Path
    )
    commands.add_parser("run", help="run the workflow here; all flags, such as --cores N, go to Snakemake")
    commands.add_parser("status", help="show where each material stands")
    planner = commands.add_parser("plan", help="show what a structure's relaxation will do and cost")
    planner.add_argument("file", type=Path)
    planner.add_argument("--configfile", type=Path, help="in place of config/config.yaml")
    planner.add_argument("--cores", type=int, help="default: all of this machine's")
    planner.add_argument("--json", action="store_true", help="for programs; a list of pressures gives a list")
    if argv and argv[0] == "run":
        run(argv[1:])
    arguments = parser.parse_args(argv)
    try:
        if arguments.command == "init":
            init(arguments.folder)
        elif arguments.command == "status":
            status()
        else:
            plan(arguments.file, arguments.configfile, arguments.cores, arguments.json)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except USER_ERRORS as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
