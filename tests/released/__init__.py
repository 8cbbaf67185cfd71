"""What a released main promised. Each commit's record lies in the folder of that name, and is never edited.

To freeze a release, put a `market.csv` with every item in its folder. Then run `python -m tests.released.freeze COMMIT`
with that commit's jaxmc installed.
"""

from pathlib import Path

RELEASES = sorted(path for path in Path(__file__).parent.iterdir() if (path / "interface.json").exists())
