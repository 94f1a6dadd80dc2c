"""Where the measured data are. They are not shipped, and whatever needs them is skipped without them."""

import os
from pathlib import Path

DATA = Path(os.environ.get("MMTOMO_DATA") or Path(__file__).resolve().parents[1] / "data")
GKP, SCOPES, SQUEEZING = DATA / "gkp", DATA / "scopes", DATA / "squeezing"
