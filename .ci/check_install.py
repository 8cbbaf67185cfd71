"""Install jaxmc in one clean environment by the Dockerfile's steps, from a wheel and from a git URL, and use each.

The wheel and the URL hold the last commit. No Docker engine is needed, and so the image itself is not tested.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FEW_SAMPLES = "--samples", "16384"
WITHOUT_EXTRAS = """
import importlib.resources, sys, jaxmc
assert jaxmc.__file__.startswith(sys.prefix), jaxmc.__file__
assert importlib.resources.files("jaxmc").joinpath("py.typed").is_file()
try:
    jaxmc.plot.comparison({})
except ModuleNotFoundError as error:
    assert "pip install '.[plot]'" in str(error), error
else:
    sys.exit("A plot call did not ask for Matplotlib")
"""


class Sandbox:
    """A virtual environment, and a folder that stands for the image's file system."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        self.environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {
            "PATH": f"{folder / 'venv/bin'}{os.pathsep}{os.environ['PATH']}",
            # The three installations compile the same programs.
            "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }

    def run(self, *command: str | Path, cwd: Path | None = None, **variables: str) -> str:
        environment = self.environment | variables
        done = subprocess.run(command, cwd=cwd or self.folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}Failed: {command}")
        return done.stdout


def replay_dockerfile(sandbox: Sandbox) -> tuple[list[str], Path]:
    """Take its steps, other than making the user and becoming it. Return the image's command and its folder."""
    arguments, command, user, cwd = {}, [], "root", sandbox.folder
    for instruction, rest in re.findall(r"^(\w+) +(.*)", (ROOT / "Dockerfile").read_text("utf-8"), re.MULTILINE):
        match instruction:
            case "FROM":
                pass
            case "ARG":
                name, _, arguments[name] = rest.partition("=")
            case "WORKDIR":
                cwd = sandbox.folder / "image" / rest.lstrip("/")
                cwd.mkdir(parents=True, exist_ok=True)
            case "COPY":
                *sources, target = rest.split()
                for source in sources:
                    (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, cwd / target)
            case "RUN":
                if not rest.startswith("useradd "):
                    sandbox.run("sh", "-ec", rest, cwd=cwd, **arguments)
            case "USER":
                user = rest
            case "ENTRYPOINT" | "CMD":
                command += json.loads(rest)
            case _:
                sys.exit(f"The Dockerfile's {instruction} cannot be replayed: add it to {Path(__file__).name}")
    if user in ("root", "0"):
        sys.exit("The Dockerfile runs as root")
    return command, cwd


def use(sandbox: Sandbox, origin: str, demo: list[str], cwd: Path) -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    for output in (
        sandbox.run(*demo, *FEW_SAMPLES, cwd=cwd),
        sandbox.run("python", "-c", WITHOUT_EXTRAS + example, cwd=cwd),
    ):
        if not re.search(r"\bok$", output, re.MULTILINE):
            sys.exit(f"{output}Installed from {origin}, jaxmc gave no result with the status ok")
    print(f"Installed from {origin}, the demo and the README's example run.", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        sandbox = Sandbox(Path(name))
        demo, home = replay_dockerfile(sandbox)
        use(sandbox, "the Dockerfile's steps", demo, home)

        sandbox.run("git", "clone", "--quiet", ROOT, "clone")
        sandbox.run("pip", "wheel", "--no-deps", "--wheel-dir", "wheels", "./clone")
        (wheel,) = sandbox.folder.glob("wheels/*.whl")
        for origin, source in {"a wheel": wheel, "a git URL": f"git+{ROOT.as_uri()}"}.items():
            sandbox.run("pip", "uninstall", "--yes", "jaxmc")
            sandbox.run("pip", "install", source)
            use(sandbox, origin, demo, home)


if __name__ == "__main__":
    main()
