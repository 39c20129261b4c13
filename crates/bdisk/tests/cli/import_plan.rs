//! What `bdisk import` makes of files, seen through `--dry-run`.

use serde_json::json;

use crate::harness::{Run, bdisk};

fn import(content: impl AsRef<[u8]>, args: &[&str]) -> Run {
    bdisk(&[("in.txt", content.as_ref())], &[&["import", "in.txt", "--dry-run"], args].concat())
}

/// Imports a row for each label, whose key is its position in the file.
fn batches(labels: &str, args: &[&str]) -> Run {
    let rows: String = labels.split('|').zip(0..).map(|(at, i)| format!("{i}\t{at}\n")).collect();
    import(format!("id\tat\n{rows}"), &[&["--value", "id", "--batch-by", "at"], args].concat())
}

fn column(run: &Run, index: usize) -> String {
    run.text().lines().map(|line| line.split('\t').nth(index).unwrap()).collect()
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    let clean = "Day,Port,Berth fee\n2020-02-13,Tromsø,007\n2019-12-25,Tromsø,1.50\n";
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let variants: Vec<Vec<u8>> = vec![
        clean.into(),
        format!("\u{feff}{clean}").into(),
        utf16(format!("\u{feff}{}", clean.replace(',', "\t"))),
        clean.chars().map(|c| c as u8).collect(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', "\n \n,,\n").into(),
        clean.replace('\n', ",\n").into(),
        clean.replace(',', " , ").into(),
        clean.replace(',', ";").into(),
        format!("sep=:\n{}", clean.replace(',', ":")).into(),
        format!("\"{}\"", clean.trim().replace(',', "\",\"").replace('\n', "\"\n\"")).into(),
        format!("Fees, by port\n# Source: harbour\n\nWhere,,Cost\n{clean}").into(),
        clean.replace("Day,Port,Berth fee", "DAY,port ,berth_fee").into(),
        clean.replace("\n2019", "\nDay,Port,Berth fee\n2019").into(),
        clean.replace("2020-02-13", "2/13/2020").replace("2019-12-25", "12/25/2019").into(),
        clean.replace("2020-02-13", "13 Feb 2020").replace("2019-12-25", "25.12.2019").into(),
        r#"[ {"Day": "2020-02-13", "Port": "Troms\u00f8", "Berth fee": "007"},
             {"Berth fee": 1.50, "Port": "Tromsø", "Day": "2019-12-25"} ]"#
            .into(),
    ];
    for content in variants {
        let args = ["--key", "Port", "--value", "Berth fee", "--batch-by", "Day", "--prefix", "p/"];
        let run = import(&content, &args);
        assert_eq!(
            run.text(),
            "1\tp/Tromsø\t1.50\n2\tp/Tromsø\t007\n",
            "{}",
            content.escape_ascii()
        );
        assert!(!run.stderr.contains("the key"), "a key may repeat across batches");
    }
}

#[test]
fn columns_have_defaults() {
    for (content, args, expected) in [
        ("Value,Key\n1,a", &[][..], "a\t1"),
        ("id,n\na,007", &[], "a\t{\"id\":\"a\",\"n\":\"007\"}"),
        ("Stock\n\nid;n\na;1,5\nb;2,5", &["--value", "n"], "a\t1,5\n1\tb\t2,5"),
        ("Stock,\n,\nid,n\na,1", &[], "a\t{\"id\":\"a\",\"n\":\"1\"}"),
        ("name\na", &[], "a\t{\"name\":\"a\"}"),
        ("a,1", &["--no-header"], "a\t1"),
        ("x,y\nid,2020\na,1", &["--header-line", "2", "--value", "2020"], "a\t1"),
        ("key,value\na,\" x\r\n\"\"y\"\"\"", &[], "a\t x\\n\"y\""),
        (r#"{"id": 1e3, "v": [1.0, "a \" b"]}"#, &[], "1e3\t{\"id\":1e3,\"v\":[1.0,\"a \\\" b\"]}"),
    ] {
        assert_eq!(import(content, args).text(), format!("1\t{expected}\n"), "{content}");
    }
}

#[test]
fn an_export_comes_back_exactly_from_standard_input() {
    let mut rows = vec![
        json!({"key_base64": "/wA=", "value": "\0\r\n"}),
        json!({"key": "", "value": ""}),
        json!({"key": " a\t", "value_base64": "gIE="}),
        json!({"key": "a", "value": " {\"x\": 1.0} "}),
        json!({"key": "A", "value": "null"}),
    ];
    let export: String = rows.iter().map(|row| format!("{row}\n")).collect();
    let args = ["import", "-", "--dry-run", "--json"];
    rows.iter_mut().for_each(|row| row["transaction"] = 1.into());
    assert_eq!(bdisk(&[("export", export.as_bytes())], &args).rows(), rows);
    assert_eq!(bdisk(&[("export", b"")], &args).text(), "");
}

#[test]
fn batches_ascend_by_meaning() {
    for (labels, args, order) in [
        ("10|9|-1.5", &[][..], "210"),
        ("b|a10|a9", &[], "120"),
        ("Apr 2020|Jan 2020|Dec 2019", &[], "210"),
        ("03/04/2020|04/03/2020|13/01/2020", &[], "210"),
        ("03/04/2020|04/03/2020", &["--date-order", "dmy"], "10"),
        ("03/04/2020|04/03/2020", &["--date-order", "mdy"], "01"),
        ("01/02/2020|01/01/2020", &[], "10"),
        ("9|10|x", &["--batch-order", "text"], "102"),
    ] {
        assert_eq!(column(&batches(labels, args), 1), order, "{labels}");
    }
    assert_eq!(column(&batches("2020-01-13|2021-01-01|13 Jan 2020", &[]), 0), "112");

    batches("03/04/2020|04/03/2020", &[]).refused(&["line 2", "03/04/2020", "--date-order"]);
    batches("2020-01-01|2020-02-30", &[]).refused(&["line 3", "not a date"]);
    batches("1|n/a", &[]).refused(&["line 3", "not a number"]);
    batches("10,5|9,5", &[]).refused(&["line 2", "not a number"]);
    batches("12.2019|01.2020", &[]).refused(&["line 2", "--batch-order"]);
    batches("1||2", &[]).refused(&["line 3", "empty"]);
}

#[test]
fn what_is_unclear_is_refused_with_its_line() {
    for (content, phrases) in [
        ("key,value\na,1\nb,1,5\n", ["in.txt, line 3", "3 fields"]),
        ("key,value\r\n\"a\r\n\",1\r\nb\r\n", ["line 4", "1 field "]),
        ("key,value\na,\"1\nb,2\n", ["line 2", "never closes"]),
        ("key,value\n,1\n", ["line 2", "is empty"]),
        ("a,1\nb,2\n", ["line 1", "--no-header"]),
        ("id,n,n\na,1,2\n", ["line 1", "several columns"]),
        ("a;b,c\nx;y,z\n", ["line 1", "--delimiter"]),
        ("[{\"key\":\"a\",\"value\":1},\n7]", ["line 2", "not a row"]),
        ("{\"key\":\"a\",\"value\":1}\n{\"key\":\"b\",", ["line 2", "cut short"]),
        ("{\"key\":\"a\",\"value\":null}", ["line 1", "null"]),
        ("{\"key\":\"a\",\"value_base64\":\"!\"}", ["line 1", "not base64"]),
        ("{\"key\":1,\"value\":1}\n{\"key\":2,\"value\":1,\"x\":1}", ["line 2", "--value"]),
    ] {
        import(content, &[]).refused(&phrases);
    }
    import("id,price\na,1", &["--value", "prize"]).refused(&["nearest is `price`"]);
}

#[test]
fn a_code_page_is_never_guessed_silently() {
    assert!(import(b"key,value\na,\xe9", &[]).stderr.contains("line 2: not UTF-8"));
    let cyrillic = b"key,value\na,\xef\xee\xf0\xf2";
    import(cyrillic, &[]).refused(&["line 2", "--encoding"]);
    assert_eq!(import(cyrillic, &["--encoding", "cp1251"]).text(), "1\ta\tпорт\n");
}

#[test]
fn the_last_row_with_a_key_wins_with_a_warning() {
    let run = import("key,value\na,1\nb,2\na,3\n", &[]);
    assert_eq!(run.text(), "1\tb\t2\n1\ta\t3\n");
    assert!(run.stderr.contains("line 4: the key `a` repeats line 2"), "{}", run.stderr);
}

#[test]
fn the_marks_of_a_spreadsheet_are_kept_and_pointed_out() {
    let run = import("key;value\n1.23457E+19;#N/A\nTotal;0,5\n", &[]);
    assert_eq!(run.text(), "1\t1.23457E+19\t#N/A\n1\tTotal\t0,5\n");
    for phrase in ["rounded", "spreadsheet's error", "decimal comma", "totals"] {
        assert!(run.stderr.contains(phrase), "{phrase} in {}", run.stderr);
    }
}

#[test]
fn limits_hold_to_the_byte() {
    let pair = |key, value| format!("key,value\n{},{}", "k".repeat(key), "v".repeat(value));
    assert_eq!(column(&import(pair(1024, 1 << 20), &[]), 0), "1");
    import(pair(1024, 1), &["--prefix", "p"]).refused(&["line 2", "1025 bytes"]);
    import(pair(1, (1 << 20) + 1), &[]).refused(&["line 2", "1MiB"]);
}

#[test]
fn a_batch_must_fit_a_transaction_and_other_rows_are_chunked() {
    let table = |rows, size| {
        let value = "v".repeat(size);
        (0..rows).fold("key,value,at\n".to_owned(), |text, i| text + &format!("{i},{value},1\n"))
    };
    let batched = ["--value", "value", "--batch-by", "at"];
    assert_eq!(column(&import(table(10_000, 1), &batched), 0), "1".repeat(10_000));
    import(table(10_001, 1), &batched).refused(&["line 2", "10001 keys"]);
    import(table(16, 1 << 20), &batched).refused(&["line 2", "16 keys"]);

    assert_eq!(column(&import(table(1_001, 1), &batched[..2]), 0), "1".repeat(1_000) + "2");
    assert_eq!(column(&import(table(5, 100 << 10), &batched[..2]), 0), "11223");
}
