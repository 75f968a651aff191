"""Tables as people save them, and the errors for those that are wrong or ambiguous."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import pnup_ppl as pnup

COMPARTMENTS = {1: "gut", 2: "blood"}
CLEAN = """\
ID,TIME,AMT,CMT,EVID,MDV,RATE,II,ADDL,SS,DV,WT
7,0,100.5,1,1,1,.,12,2,1,.,70.5
7,1.25,.,2,0,0,.,.,.,.,3.5,70.5
7,30,.,2,0,1,.,.,.,.,9,70.5
7,40,.,2,0,0,.,.,.,.,.,70.5
3,0,50,2,1,1,12.5,.,.,.,.,81
3,8,.,2,0,0,.,.,.,.,0.75,81
"""
HEADER, *BODY = CLEAN.splitlines(keepends=True)
ROWS = "".join(BODY)
BLANKS = re.sub(r"(?<=,)\.(?=,)", "", CLEAN)
WITH_C = "C," + HEADER + "C,7,0,999,1,1,1,.,.,.,.,.,70.5\n" + "".join(".," + x for x in BODY)
SAVED = {
    "semicolons and decimal commas": re.sub(r"(?<=\d)\.", ",", CLEAN.replace(",", ";")),
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "tabs": BLANKS.replace(",", "\t"),
    "tabs that align": CLEAN.replace(",", "\t\t"),
    "spaces": re.sub("(?m)^", "  ", CLEAN.replace(",", "   ")),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "lower case": CLEAN.lower(),
    "units and synonyms": HEADER.replace("RATE", "Rate (mg/h)").replace(",DV", ",CONC=DV") + ROWS,
    "nothing for a missing value": BLANKS,
    "NA for a missing value": re.sub(r"(?<=,)\.(?=,)", "NA", CLEAN),
    "a byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "a title in Latin-1": ("Étude 12: time and amt of doses, in µg\n\n" + CLEAN).encode("latin-1"),
    "a header behind #": "#" + CLEAN,
    "comments and empty rows": CLEAN.replace("\n3,0", '\n\n,,,\n# the 5" needle\nC site 2\n3,0'),
    "a repeated header and a footer": CLEAN.replace("\n3,0", f"\n{HEADER}3,0") + "End of data\n",
    "a row marked in column C": WITH_C,
    "a delimiter after each row": HEADER + ROWS.replace("\n", ",\n"),
    "a remark over two lines": "NOTE," + HEADER + '"a,\nb",' + ",".join(BODY),
    "a row of units": HEADER + ",h,mg,,,,mg/h,h,,,mg/L,kg\n" + ROWS,
    "a remark without a mark": CLEAN.replace("\n3,0", "\nNew site, new assay\n3,0"),
    "a spacer column and tabs": re.sub(r"(?m)^(\w+),", r"\1,,", BLANKS).replace(",", "\t"),
    "a spacer column and commas": re.sub(r"(?m)^(\w+),", r"\1,,", CLEAN),
    "tabs that align unevenly": CLEAN.replace(",", "\t\t").replace("100.5\t", "100.5"),
    "spaces, and units in the header": HEADER.replace("II", "II (h)").replace(",", " ")
    + ROWS.replace(",", " "),
    "a header marked with C": "C" + HEADER + "C9,0,999,1,1,1,.,.,.,.,.,70\n" + ROWS,
    "a header behind C and a space": ("C " + CLEAN + "C 3,9,5,2,1,1,.,.,.,.,.,81").replace(
        ",", " "
    ),
    "a C before an ID": CLEAN + "C3,9,999,2,1,1,.,.,.,.,.,81\n",
    "a C in a cell of its own": CLEAN + "C,3,9,999,2,1,1,.,.,.,.,.,81\n",
    "a C in a column of comments": WITH_C.replace("C,ID", "COMMENT,ID").replace(
        "\n.,3,0", "\nlate,3,0"
    ),
    "a C in a first column of numbers": WITH_C.replace("C,ID", "STUDY,ID").replace("\n.,", "\n12,"),
    "a last cell left out": HEADER + BODY[0] + "".join(BODY[1:]).replace(",70.5", ""),
    "a last cell left out after a space": (
        HEADER + BODY[0] + "".join(BODY[1:]).replace(",70.5", "")
    ).replace(",", " "),
    "rows of summaries": CLEAN
    + "".join(f"{x},9,75,2,1,1,.,.,.,.,2,75\n" for x in ("Mean", "SD", "N")),
    "a subtotal": CLEAN.replace("\n3,0", "\nSubtotal,,100.5,,,,,,,,,\n3,0"),
    "units as suffixes": HEADER.replace("RATE", "RATE_mg_h")
    .replace("TIME", "Time.hr.")
    .replace("AMT", "AMTMG")
    + ROWS,
    "a remark with a number": CLEAN.replace("\n3,0", "\nSubject 3 was late, see page 12\n3,0"),
    "exponents": CLEAN.replace("100.5", "1.005D+2").replace(",50,", ",5e1,"),
}


def read(text, **options):
    return pnup.read_doses(io.StringIO(text), COMPARTMENTS, **options)


def assert_same(doses, expected):
    assert doses.subjects == expected.subjects
    for name, column in doses.rows._asdict().items():
        np.testing.assert_allclose(column, getattr(expected.rows, name), rtol=1e-14, err_msg=name)
    np.testing.assert_array_equal([*doses.observations()], [*expected.observations()])
    np.testing.assert_array_equal(doses.covariate("wt"), expected.covariate("WT"))


@pytest.mark.parametrize("separator", [",", ".", "'", "’", "\u2009", "\xa0", "\u202f"])
def test_separators_of_thousands_that_leave_no_doubt(separator):
    mark = "," if separator in ".\xa0" else "."
    doses = read(f"TIME;AMT\n0;1{separator}250{mark}5\n1;12{separator}000{separator}000")
    assert doses.rows.amount.tolist() == [1250.5, 12e6]


def test_an_id_in_groups_of_three_digits_stays_a_text():
    assert read("ID;TIME;AMT\n1.101.003;0;1\n101 004;0;1").subjects == ("1.101.003", "101 004")


def test_a_duration_that_every_row_repeats_makes_no_dose():
    doses = read("TIME,AMT,DUR,DV\n0,100,2,.\n4,.,2,3.5\n8,.,2,.")
    assert doses.observations().times.tolist() == [4, 8]


@pytest.mark.parametrize(
    "name", ["ISS", "RAT", "Heart rate", "INFECTED", "DOSE", "Time_after_dose"]
)
def test_a_covariate_is_not_taken_for_a_part_of_the_dose(name):
    assert read(f"TIME,AMT,{name}\n0,1,2").covariate(name) == 2


def test_what_a_table_offers():
    doses = read(CLEAN)
    times, values, mask = doses.observations()
    assert doses.subjects == (7, 3)
    np.testing.assert_array_equal(times, [[1.25, 40], [8, np.nan]])
    np.testing.assert_array_equal(values, [[3.5, np.nan], [0.75, np.nan]])
    np.testing.assert_array_equal(mask, [[True, False], [True, False]])
    np.testing.assert_array_equal(doses.covariate("WT"), [70.5, 81])
    assert repr(doses) == "Doses(the table: subjects=2, dose rows=2, observations=3)"


def test_choosing_subjects():
    assert read(CLEAN, subject="3").observations().times.tolist() == [8]
    assert read(CLEAN, subject=np.float64(3)).covariate("WT") == 81
    assert read(CLEAN, subject=[3]).observations().times.tolist() == [[8]]
    assert read(CLEAN, subject=[3, 7]).covariate("WT").tolist() == [81, 70.5]


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_table_reads_like_the_clean_one(form, tmp_path):
    content = SAVED[form]
    (tmp_path / "study.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_same(pnup.read_doses(tmp_path / "study.csv", COMPARTMENTS), read(CLEAN))


@pytest.mark.parametrize(
    "options",
    [{}, {"na_values": "."}, {"na_values": ".", "dtype": "float32"}, {"index_col": ["ID", "TIME"]}],
)
def test_a_data_frame_reads_like_its_file(options):
    table = pd.read_csv(io.StringIO(WITH_C if not options else CLEAN), **options)
    assert_same(pnup.read_doses(table, COMPARTMENTS), read(CLEAN))


def test_a_data_frame_with_empty_rows_and_comments():
    table = pd.read_csv(io.StringIO(HEADER + "# site 1\n" + ROWS + ",,,\n"))
    assert len(table) == len(BODY) + 2
    assert_same(pnup.read_doses(table, COMPARTMENTS), read(CLEAN))


def test_a_column_that_kept_its_decimal_points():
    doses = read("TIME;AMT;DV\n0;1,5;.\n0,5;.;3.512\n2;.;0.75\n")
    assert doses.rows.amount[0] == 1.5
    assert doses.observations().values.tolist() == [3.512, 0.75]


@pytest.mark.parametrize(("value", "remedy"), [("lost", "set MDV to 1"), ("1.250", "Write 1250")])
def test_a_doubtful_value_stops_only_those_who_ask_for_it(value, remedy):
    doses = read(f"TIME;AMT;DV\n0;1;.\n1;.;{value}")
    with pytest.raises(ValueError, match=f"line 3, column DV: .*{remedy}"):
        doses.observations()


def test_the_defaults_of_missing_columns():
    doses = read("TIME AMT DV\n0 100 .\n2 0 4.5\n")
    assert doses.observations().values.tolist() == [4.5]
    assert (doses.rows.amount[0], doses.states[doses.rows.target[0]]) == (100, "gut")


def test_a_subject_or_a_treatment_named_c_is_no_comment():
    assert read("ID,TIME,AMT\nA,0,1\nC,0,1\n").subjects == ("A", "C")
    assert read("ARM,ID,TIME,AMT\nA,1,0,1\nC,2,0,1\n").subjects == (1, 2)


def test_the_clock_runs_on_where_time_starts_again():
    doses = read("TIME,AMT,EVID\n0,1,1\n24,.,0\n0,1,4\n2,.,0\n", columns={"DV": None})
    assert doses.observations().times.tolist() == [24, 26]


def test_samples_from_two_compartments_are_kept_apart():
    doses = read("TIME,AMT,CMT,DV\n0,1,1,.\n1,.,2,5\n1,.,3,6\n")
    assert doses.observations(3).values.tolist() == [6]
    with pytest.raises(ValueError, match=r"line 4, column CMT: .*choose one"):
        doses.observations()


def test_a_covariate_that_changes_is_refused():
    with pytest.raises(ValueError, match=r"line 3, column WT: .*from 70 to 72"):
        read("TIME,AMT,WT\n0,1,70\n1,1,72\n").covariate("WT")


@pytest.mark.parametrize(
    ("text", "line", "column", "remedy"),
    [
        ("A title\n\nTIME,AMT\n5,1\n# no\n4,1", 6, "TIME", "Sort each subject's rows"),
        ("TIME,AMT\n.,1", 2, "TIME", "fill it in"),
        ("TIME,AMT\n08:75,1", 2, "TIME", "write 8:30"),
        ("TIME,AMT\n22:00,1\n6:00,1", 3, "TIME", "add a column DATE"),
        ("TIME (min),AMT\n1:30,1", 2, "TIME (min)", "write numbers"),
        ("TIME,AMT\n0,1\nh,mg", 3, "TIME", "begin the row with #"),
        ("ID,TIME,AMT\n1,0,1\n1,5,1\nSumme,5,2", 4, "ID", "row of totals"),
        ("SITE,TIME,AMT\nA,0,1\nA,5,1\nTotal,5,2", 4, "SITE", "row of totals"),
        ("TIME,AMT\n#N/A,1", 2, "TIME", "plain number"),
        ("DATE,TIME,AMT\n1/2/24,8,1\n2/2/24,8,1", 3, "DATE", "{'DAT1': 'DATE'}"),
        ("TIME,AMT\n1/2/24 8:00,1\n1/3/24 8:00,1", 3, "TIME", "2024-03-31"),
        ("DATE,TIME,AMT\n2024-01-01,0,1\n2024-01-03,2.5,1", 3, "TIME", "{'DATE': None}"),
        ("ID,TIME,AMT\n1,0,1\nX1,5,1\n2,0,1", 3, "ID", "Begin the row with #"),
        ("DATE,TIME,AMT\n2/28,8,1\n3/1,8,1", 3, "DATE", "depend on the year"),
        ("DATE,TIME,AMT\n2023-02-29,8,1", 2, "DATE", "is no date"),
        ("DATE,TIME,AMT\n2024-01-01,0,1\n2024-01-03,48,1", 3, "TIME", "{'DATE': None}"),
        ("ID,TIME,AMT\n1,0,1\n2,0,1\n1,5,1", 4, "ID", "rows together"),
        ("ID,TIME,AMT\n1,0,1\n,5,1", 3, "ID", "in every row"),
        ("ID,TIME,AMT\n1,0,1\nC2,5,1", 3, "ID", "Begin the row with #"),
        ("COMMENT,TIME,AMT\n.,0,1\nCough,5,1", 3, "COMMENT", "Begin the row with #"),
        ("C,TIME,AMT\nX,0,1", 2, "C", "columns={'C': None}"),
        ("TIME,AMT\n0,-1", 2, "AMT", "give a positive one"),
        ("TIME,AMT\n0,1e999", 2, "AMT", "not a finite number"),
        ("TIME,AMT,EVID\n0,.,1", 2, "AMT", "0 for a placebo"),
        ("TIME,AMT,II,SS\n0,.,12,1", 2, "AMT", "0 for a placebo"),
        ("TIME,AMT,DUR,DV\n0,.,2,.\n4,.,.,3.5", 2, "AMT", "0 for a placebo"),
        ("TIME\tAMT\n0\t1.250.000\n1\t1.250", 3, "AMT", "Write 1250 or 1.2500"),
        ("TIME,AMT,DV\n0,100,.\n12 100,5", 3, "TIME", "not a finite number"),
        ("TIME;AMT\n0;1,250,5", 2, "AMT", "not a finite number"),
        ("TIME;AMT\n0;12,50.5", 2, "AMT", "not a finite number"),
        ("TIME,AMT\n0,1\x00500", 2, "AMT", "not a finite number"),
        ("TIME,AMT,EVID\n0,100,0", 2, "AMT", "set EVID to 1 or 4"),
        ("TIME,AMT,EVID\n0,100,3", 2, "AMT", "set EVID to 1 or 4"),
        ("TIME,AMT,RATE\n0,0,5", 2, "AMT", "give AMT"),
        ("TIME;AMT\n0;1.000", 2, "AMT", "Write 1000 or 1.0000"),
        ("TIME\tAMT\n0\t1,000", 2, "AMT", "Write 1000 or 1,0000"),
        ("TIME;AMT\n0;1,000", 2, "AMT", "Write 1000 or 1,0000"),
        ('TIME,AMT\n0.5,"1,000"', 2, "AMT", "one decimal mark"),
        ("TIME,AMT,EVID\n0,1,5", 2, "EVID", "one of 0, 1, 2, 3, 4"),
        ("TIME,AMT,MDV\n0,0,100", 2, "MDV", "one of 0, 1"),
        ("TIME,AMT,CMT\n0,1,3", 2, "CMT", "add that compartment"),
        ("TIME,AMT,CMT\n0,1,-2", 2, "CMT", "a row of its own"),
        ("TIME,AMT,CMT,EVID\n0,0,-3,2", 2, "CMT", "add that compartment"),
        ("TIME,AMT,RATE\n0,1,-3", 2, "RATE", "-2 for a modelled duration"),
        ("TIME,AMT,RATE\n0,1,-1", 2, "RATE", "pass rate={'gut': ...}"),
        ("TIME,AMT,RATE\n0,1,-2", 2, "RATE", "pass duration={'gut': ...}"),
        ("TIME,AMT,RATE,SS\n0,0,-2,1", 2, "RATE", "give its rate"),
        ("TIME,AMT,RATE,TINF\n0,1,1,2", 2, "TINF", "contradicts the rate"),
        ("TIME,AMT,DUR,TINF\n0,1,1,2", 2, "TINF", "contradicts the rate"),
        ("TIME,AMT,INF_RATE\n0,1,2", 2, "INF_RATE", "columns={'RATE': 'INF_RATE'}"),
        *(
            (f"TIME,AMT,{x}\n0,1,2", 2, x, "would be ignored")
            for x in ("IRATE", "DoseRate", "T_INF", "infusion_time", "Length of infusion", "DURINF")
        ),
        ("TIME,AMT,II,NADDL\n0,1,12,2", 2, "NADDL", "would be ignored"),
        ("TIME,AMT,RATE,Duration\n0,1,0,2", 2, "Duration", "columns={'DUR': None}"),
        ("TIME,AMT,II,ADDL_n\n0,1,12,2", 2, "ADDL_n", "would be ignored"),
        ("TIME,AMT,II,SS flag\n0,1,12,1", 2, "SS flag", "would be ignored"),
        ("TIME,AMT,ADM\n0,1,2", 2, "ADM", "columns={'CMT': 'ADM'}"),
        ("TIME,AMT (mg),RATE (mL/h)\n0,1,2", 2, "RATE (mL/h)", "cannot be converted"),
        ("TIME,AMT (mg/kg),RATE (mg/h)\n0,1,2", 2, "RATE (mg/h)", "cannot be converted"),
        ("TIME,AMT,II (d),ADDL,RATE (mg/h)\n0,1,1,1,2", 2, "RATE (mg/h)", "TIME (h)"),
        ("TIME,AMT,ADDL\n0,1,3", 2, "II", "give the time between doses"),
        ("TIME,AMT,SS\n0,1,1", 2, "II", "give the time between doses"),
        ("TIME,AMT,RATE,II,SS\n0,0,5,12,1", 2, "II", "clear II and ADDL"),
        ("TIME,AMT,II,ADDL\n0,1,12,2.5", 2, "ADDL", "whole number"),
        ("TIME,AMT,II,ADDL\n0,1,12,-9", 2, "ADDL", "empirical steady state"),
        ("TIME,AMT,II,ADDL\n0,1,12,1e12", 2, "ADDL", "use SS"),
        ("TIME,AMT,II,SS\n0,1,12,4", 2, "SS", "SS = 4 is not supported"),
        ("TIME AMT DV\n0 4.5", 2, "DV", "Write . for each missing value"),
        ("TIME  AMT   DV\n0     100   .\n2           4.5", 3, "DV", "Write . for each"),
        ("TIME,AMT,DV,WT\n0,100,.,70\n2,4.5,70", 3, "WT", "Write . for each"),
        ("TIME,AMT,DV\n0,1,.\n1,5,.,4", 3, "DV", "decimals with a point"),
    ],
)
def test_an_error_names_the_line_the_column_and_the_remedy(text, line, column, remedy):
    with pytest.raises(
        ValueError, match=f"line {line}, (after )?column {re.escape(column)}: "
    ) as caught:
        read(text)
    assert remedy in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("1,0,100\n", "no header"),
        ("ID,TIME,DOSE\n1,0,100\n", "no column AMT"),
        ("TIME,AMT,amt\n0,1,2\n", "several columns AMT"),
        ("TIME,AMT\n", "no rows"),
        ('TIME,AMT,NOTE\n0,1,"open\n12,1,0,"\n', "line 2: .* quote"),
        ('TIME,AMT,NOTE\n0,1,"open\n12,1,late\n', "line 2: .* quote"),
    ],
)
def test_a_table_that_is_wrong_as_a_whole(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_error_in_a_data_frame_names_the_label_of_the_row():
    table = pd.DataFrame({"time": [5, 4], "amt": 1}, index=[10, 20])
    with pytest.raises(ValueError, match="row 20, column time"):
        pnup.read_doses(table, COMPARTMENTS)
