"""Write every data file in this folder again."""

import runpy
from pathlib import Path

for script in sorted(Path(__file__).parent.glob("make_*.py")):
    print(script.name)
    runpy.run_path(str(script), run_name="__main__")
