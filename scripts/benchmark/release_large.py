"""As the row `release`, for 300 simulated subjects and 1,000 regions."""

from scripts.benchmark.release import RELEASE, in_turns, with_release
from scripts.benchmark.sheet import Sheet


def run(sheet: Sheet, quick: bool) -> None:
    with with_release() as release:
        (theirs, ours), peak_bytes, own_bytes = in_turns(release, "large", 1, quick)
    sheet.show("from the command to the report", ours, "s")
    sheet.show(f"  {RELEASE}, over that", theirs / ours, least=6)
    sheet.show("peak memory", peak_bytes[1] / 1e9, "GB", most=4)
    sheet.show(f"  that of {RELEASE}", peak_bytes[0] / 1e9, "GB")
    sheet.show("without mapped files", own_bytes[1] / 1e9, "GB", most=4)
    sheet.show(f"  that of {RELEASE}", own_bytes[0] / 1e9, "GB")
