"""Files as people and spreadsheets save them."""

import unicodedata

import pytest

from torchope import Logs, TorchopeError

CLEAN = """trajectory,step,state,action,reward,terminal,proxy
1,0,fièvre,10,-1.5,0,0.5
1,1,calm,0,0.25,0,-0.25
1,2,calm,5,1234.5,1,
2,0,calm,0,0,0,1.5
2,1,fièvre,10,-2,0,2
"""
HEADER, *LINES = CLEAN.splitlines(keepends=True)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

# Each form's content, and what the summary must own up to.
FORMS = {
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "UTF-16": (CLEAN.replace(",", "\t").encode("utf-16"), ""),
    "UTF-16 with no mark": (CLEAN.encode("utf-16-be"), ""),
    "code page": (CLEAN.encode("cp1252"), "Windows-1252"),
    "decomposed accents": (unicodedata.normalize("NFD", CLEAN), ""),
    "Windows line ends": (CLEAN.replace("\n", "\r\n"), ""),
    "Mac line ends": (CLEAN.replace("\n", "\r"), ""),
    "decimal commas": (EUROPEAN, "decimal comma"),
    "points for thousands": (EUROPEAN.replace("1234,5", "1.234,5"), "decimal comma"),
    "commas for thousands": (CLEAN.replace("1234.5", '"1,234.5"'), ""),
    "title": ('Ward "B, May\nExported by: Ann\n\n' + CLEAN, "Skipped 2 lines above the header"),
    "separator line": ("sep=;\n" + EUROPEAN, "sep=;"),
    "empty rows": (HEADER + "\n  \n" + "".join(LINES) + ",,,,,,\n", "Skipped 3 empty rows"),
    "spaces": (CLEAN.replace(",", " , ").replace("calm", "calm\u00a0"), ""),
    "quotes": ("".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()), ""),
    "separator at each line's end": (HEADER + "".join(LINES).replace("\n", ",\n"), ""),
    "letter case": (CLEAN.replace("2,0,calm", "2,0,CALM"), "CALM = calm"),
    "3.0 for 3": (CLEAN.replace(",10,-2", ",10.0,-2").replace("\n2,1", "\n2.0,1.0"), ""),
    "typographic minus": (CLEAN.replace("-", "−"), ""),
    "words for flags": (CLEAN.replace(",1,\n", ",Yes,\n").replace("0,0.5", "FALSE,0.5"), ""),
    "NA": (CLEAN.replace(",1,\n", ",1,NA\n"), "NA was taken as missing"),
    "rows out of order": (HEADER + "".join(reversed(LINES)), "sorted"),
    "another column": (CLEAN.replace("\n", ",nurse\n"), "Ignored columns: nurse"),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_gives_the_clean_files_rows(form, frame, saved, assert_same):
    content, note = FORMS[form]
    logs = Logs.read(saved(content))
    assert_same(logs, Logs.read(frame))
    assert note in str(logs)
    assert not note or note not in str(Logs.read(saved(CLEAN)))


def test_names_are_found_in_any_case_and_as_words(saved, inside):
    rows = inside.rows(Logs.read(saved("STATE, Action ,Reward,Next State\n0,1,0.5,7\n")))
    assert rows.state_columns[0].categories == (0, 7)
    assert rows.next_state.tolist() == [1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25,0,-", ",0,-"), "row 3 of logs.csv, reward is empty"),
        ("Title\n\n" + CLEAN.replace("1,1,calm,0,0.25", "\n1,1,calm,0,"), "row 6 of logs.csv, reward"),
        (CLEAN.replace("1234.5", "n/a"), "row 4 of logs.csv, reward is 'n/a'"),
        (CLEAN.replace("1234.5", "inf"), "row 4 .* not a finite number"),
        (CLEAN.replace("1234.5", "(3.5)"), "row 4 .* not a finite number"),
        (CLEAN.replace("-0.25", "low"), "row 3 of logs.csv, proxy is 'low'"),
        (CLEAN.replace(",5,", ",#REF!,"), "row 4 of logs.csv, action is '#REF!'"),
        (CLEAN.replace(",1,\n", ",2,\n"), "terminal is '2'"),
        (CLEAN.replace("2,0,calm", "2,0,NA"), "state is 'NA'.*env.categories=state"),
        (CLEAN + "Total,,,,1231.25,,\n", "row 7 .* totals"),
        (CLEAN.replace("1.5\n", "1,5\n"), "Row 5 of logs.csv has more cells"),
        (CLEAN + "2,2,calm,0,1,0,1\n" * 400 + "2,2,calm,0,1,5,0,1\n", "Row 407 of logs.csv has more cells"),
        (CLEAN.replace("2,0,calm", '2,0,"calm'), "quotation mark in row 5"),
        ('state,action,reward\n0,0,"1,250"\n', "decimals or thousands"),
        (CLEAN.encode().replace(b"2,0,calm", b"2,0,c\xe4lm"), "line 5 holds bytes of another encoding"),
        (CLEAN.replace("proxy", "Reward"), "more than one column for reward"),
        (CLEAN.replace("reward", "rewards"), "no reward column .* env.columns.reward=rewards"),
        (HEADER, "no rows"),
        ("", "is empty"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "",
)
def test_what_is_wrong_or_ambiguous_is_named(content, message, saved):
    with pytest.raises(TorchopeError, match=message):
        Logs.read(saved(content))


def test_words_that_other_readers_would_retype_stay_words(saved, inside):
    path = saved('state,action,reward\n"1,10",None,0.5\n"1,1",NA,1\n1_1,inf,1\n')
    rows = inside.rows(Logs.read(path, categories="action"))
    assert rows.state_columns[0].categories == ("1,1", "1,10", "1_1")
    assert rows.action_column.categories == ("NA", "None", "inf")


def test_long_identifiers_stay_apart_beside_an_empty_row(saved, inside):
    path = saved("trajectory,state,action,reward\n90071992547409921,0,0,0\n,,,\n90071992547409922,0,0,0\n")
    assert inside.rows(Logs.read(path)).trajectory.tolist() == [0, 1]


def test_names_that_look_alike_are_pointed_out(saved):
    assert "kept apart: calm, calm." in str(Logs.read(saved(CLEAN.replace("2,0,calm", "2,0,calm."))))


def test_text_from_a_file_cannot_steer_the_terminal(saved):
    text = str(Logs.read(saved(CLEAN.replace("calm", "\x1b[2Jcalm"))))
    assert "\x1b" not in text
    assert "\\x1b[2Jcalm" in text
