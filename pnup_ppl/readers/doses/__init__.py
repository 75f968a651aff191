"""Read a NONMEM-style table into one entry of `jumps`. The files follow the data.

    reader.py      `read_doses` itself, and the `Doses` that it returns
    text.py        from a file to cells: its header, its delimiter and its commented lines
    headings.py    which column holds which data item
    table.py       the cells of those columns, and errors that point to one
    remarks.py     the rows that are no records
    numerals.py    from a cell to a number, with either decimal mark
    units.py       the units in the headings, and the factors between them
    clock.py       from clock times and dates to hours
    subjects.py    whose rows they are, on a clock that only runs forwards
    records.py     what each row does, and to which compartment
    dose_items.py  the numbers of the doses, checked against NONMEM's rules
    covariates.py  the further columns
    samples.py     what was measured

`system/dosing/` goes on from there. The rules are those of NONMEM's help pages on the data items
EVID, CMT, RATE, SS and DATE, and on steady-state dose records.
"""
