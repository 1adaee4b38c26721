from pygnep.wording import listed, table


def test_a_cell_stays_the_text_that_it_was():
    rows = [("ID", "Name", "Seed"), ("1e5", "a\x1b[2J\nb", None), ("007", "1.10", 12)]
    assert table(rows, "  ") == [
        "  ID   Name         Seed",
        r"  1e5  a\x1b[2J\nb  -",
        "  007  1.10         12",
    ]


def test_a_long_list_says_how_many_are_left_out():
    assert [listed(range(count), 3) for count in (3, 5)] == ["0, 1, 2", "0, 1, 2 and 2 more"]
