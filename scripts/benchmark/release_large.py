"""As the row `release`, for 300 simulated subjects and 1,000 regions."""

from scripts.benchmark.release import RELEASE, in_turns, with_release
from scripts.benchmark.sheet import Sheet


def run(sheet: Sheet, quick: bool) -> None:
    with with_release() as release:
        (theirs, ours), (their_bytes, our_bytes) = in_turns(release, "large", 1, quick)
    sheet.show("from the command to the report", ours, "s")
    sheet.show(f"  {RELEASE}, over that", theirs / ours, least=6)
    sheet.show("peak memory", our_bytes / 1e9, "GB", most=4)
    sheet.show(f"  that of {RELEASE}", their_bytes / 1e9, "GB")
