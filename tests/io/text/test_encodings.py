"""Text is read with the letters that it was written with, or refused. No code page is guessed."""

import gzip

import pytest

import nrr_torch as nrr
from tests.io.writers import networks, noted, refused, text

pytestmark = pytest.mark.filterwarnings("error")
STACK = networks()
SITES = {
    "western": ["Köln", "Montréal", "São Paulo"],
    "polish": ["Łódź", "Gdańsk", "Poznań"],
    "russian": ["Пермь", "Томск", "Казань"],
    "japanese": ["東京", "京都", "札幌"],
    "chinese": ["北京", "上海", "广州"],
    "korean": ["서울", "부산", "대구"],
}
CODE_PAGES = [
    ("western", "cp1252"),
    ("western", "mac_roman"),
    ("western", "cp850"),
    ("polish", "cp1250"),
    ("russian", "cp1251"),
    ("japanese", "cp932"),
    ("chinese", "gbk"),
    ("korean", "cp949"),
]
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def table(language, header="site,age"):
    rows = [f"{site},{30 + at}" for at, site in enumerate(SITES[language])]
    return "\r\n".join([header, *rows, ""])


def load(path, **options):
    return nrr.load(STACK, path, **options)


@pytest.mark.parametrize("named", [None, "cp1252"])
@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["unmarked", "marked"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_needs_no_flag_and_heeds_none(tmp_path, encoding, mark, named):
    for language, sites in SITES.items():
        path = text(tmp_path / "t.csv", (mark + table(language)).encode(encoding))
        cohort = load(path, encoding=named)
        assert cohort.traits.to_dict("list") == {"site": sites, "age": [30, 31, 32]}
        assert not noted(cohort, "decoded as")


@pytest.mark.parametrize(("language", "encoding"), CODE_PAGES)
def test_a_code_page_is_read_only_once_it_is_named(tmp_path, language, encoding):
    path = text(tmp_path / "t.csv", table(language).encode(encoding))
    assert "--encoding" in refused("t.csv, line 2, is not UTF-8", STACK, path)
    cohort = load(path, encoding=encoding)
    assert cohort.traits["site"].tolist() == SITES[language]
    assert noted(cohort, f"t.csv: the text was decoded as {encoding}.")


def test_the_encoding_named_for_one_file_does_not_garble_another(tmp_path):
    names = ["Aréa", "Béta", "Cœur", "Düne", "Été", "Faß"]
    traits = text(tmp_path / "t.csv.gz", gzip.compress(table("western").encode("cp1252")))
    regions = text(tmp_path / "r.txt", "\n".join(names).encode("utf-8"))
    cohort = nrr.load(STACK, traits, regions, encoding="cp1252")
    assert cohort.traits["site"].tolist() == SITES["western"]
    assert cohort.regions["name"].tolist() == names


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(("language", "header"), [("russian", "Центр"), ("japanese", "施設")])
def test_unmarked_utf16_that_begins_past_latin1_is_read(tmp_path, language, header, encoding):
    path = text(tmp_path / "t.csv", table(language, f"{header},age").encode(encoding))
    for named in (None, "cp1252", encoding):
        assert load(path, encoding=named).traits[header].tolist() == SITES[language]


@pytest.mark.parametrize("named", [None, "cp1252"])
def test_utf16_that_is_cut_within_a_character_is_refused(tmp_path, named):
    path = text(tmp_path / "t.csv", table("western").encode("utf-16")[:-1])
    refused("truncated", STACK, path, encoding=named)


def test_an_encoding_that_does_not_fit_is_refused(tmp_path):
    path = text(tmp_path / "t.csv", table("western").encode("cp1252"))
    refused("t.csv cannot be read as UTF-8 or as ascii text", STACK, path, encoding="ascii")
