//! A planned list of links.

use csv::StringRecord;

use super::{
    ReadError, json,
    table::{self, Table, plain},
    text,
};
use crate::{NodeId, RigidityRequest, spelling::quoted};

/// Names of the two columns. Only under the last pair does a row mean one direction.
const ENDS: [[&str; 2]; 8] = [
    ["a", "b"],
    ["nodea", "nodeb"],
    ["node1", "node2"],
    ["from", "to"],
    ["source", "target"],
    ["src", "dst"],
    ["u", "v"],
    ["sender", "receiver"],
];
/// What may stand between two names, and whether it means one way.
const ARROWS: [(&str, bool); 5] = [
    ("<->", false),
    ("->", true),
    ("→", true),
    ("--", false),
    (" - ", false),
];

/// Reads a graph: the JSON of a [`RigidityRequest`], a JSON array of pairs, a table of pairs, or
/// lines such as `A B` and `A -> B`. Unless the JSON says otherwise, it is in three dimensions.
///
/// # Errors
/// The first line that is not a link.
pub fn read_links(bytes: &[u8]) -> Result<RigidityRequest, ReadError> {
    let text = text::decode(bytes)?;
    let mut graph = RigidityRequest::default();
    if text.trim_start().starts_with('{') {
        return json::read_value(&text);
    } else if json::is_json(&text) {
        graph.links = json::read_value(&text)?;
    } else if let Some(table) = Table::with_header(&text, |names| ends(names).is_some())
        .filter(|table| !is_first_link(table))
    {
        read_columns(&table, &mut graph)?;
    } else if let Some(table) = Table::without_header(&text) {
        table.for_each_row(|row| read_pair(row, &mut graph))?;
    } else {
        read_lines(&text, &mut graph)?;
    }
    if graph.links.is_empty() && graph.one_way_links.is_empty() {
        return Err(ReadError::whole(
            "no links found; write one a line, such as `A,B`",
        ));
    }
    Ok(graph)
}

fn ends(names: &[String]) -> Option<[&'static str; 2]> {
    ENDS.into_iter()
        .find(|pair| pair.iter().all(|end| names.iter().any(|name| name == end)))
}

/// `A,B` is a header only if no node has either name as it is written there.
fn is_first_link(table: &Table) -> bool {
    let names: Vec<&str> = table
        .spelled
        .iter()
        .map(plain)
        .filter(|name| !name.is_empty())
        .collect();
    let (mut rows, mut is_named) = (0, false);
    // A row at fault is reported when the rows are read.
    let _ = table.for_each_row(|row| {
        rows += 1;
        is_named |= row.iter().any(|cell| names.contains(&plain(cell)));
        Ok(())
    });
    names.len() == 2 && (is_named || (rows == 0 && names == ["A", "B"]))
}

fn read_columns(table: &Table, graph: &mut RigidityRequest) -> Result<(), ReadError> {
    let names = ends(&table.header).unwrap_or(ENDS[0]);
    let columns = [table.column(&names[..1])?, table.column(&names[1..])?];
    let one_way = table.column(&["oneway"])?;
    table.for_each_row(|row| {
        let cell = |column: Option<usize>| {
            column
                .and_then(|column| row.get(column))
                .unwrap_or_default()
        };
        let pair = [
            table::node(cell(columns[0]), names[0])?,
            table::node(cell(columns[1]), names[1])?,
        ];
        let is_one_way = match plain(cell(one_way)).to_lowercase().as_str() {
            "" => names[0] == "sender" && one_way.is_none(),
            "0" | "no" | "n" | "false" => false,
            "1" | "yes" | "y" | "true" | "x" => true,
            other => {
                return Err(format!(
                    "one_way: expected yes or no, found {}",
                    quoted(other)
                ));
            }
        };
        add(graph, pair, is_one_way)
    })
}

fn read_pair(row: &StringRecord, graph: &mut RigidityRequest) -> Result<(), String> {
    let cells: Vec<&str> = row.iter().filter(|cell| !plain(cell).is_empty()).collect();
    match cells[..] {
        [a, b] => add(
            graph,
            [
                table::node(a, "first node")?,
                table::node(b, "second node")?,
            ],
            false,
        ),
        [line]
            if ARROWS.iter().any(|(arrow, _)| line.contains(arrow)) && !graph.links.is_empty() =>
        {
            read_line(line, graph)
        }
        [_title] if graph.links.is_empty() => Ok(()),
        _ => Err(format!(
            "expected two node names, found {}; more columns need a header such as `a,b,note`",
            cells.len()
        )),
    }
}

fn read_lines(text: &str, graph: &mut RigidityRequest) -> Result<(), ReadError> {
    let mut offset = 0;
    for line in text.split_inclusive(['\n', '\r']) {
        if !line.trim().is_empty() && !line.starts_with('#') {
            read_line(line.trim(), graph).map_err(|cause| ReadError::at(text, offset, cause))?;
        }
        offset += line.len();
    }
    Ok(())
}

fn read_line(line: &str, graph: &mut RigidityRequest) -> Result<(), String> {
    let arrowed = ARROWS
        .iter()
        .find_map(|&(arrow, one_way)| Some((line.split_once(arrow)?, one_way)));
    let words: Vec<&str> = line.split_whitespace().collect();
    let ((a, b), is_one_way) = match (arrowed, &words[..]) {
        (Some(link), _) => link,
        (None, &[a, b]) => ((a, b), false),
        (None, &[word]) if word.matches('-').count() == 1 => {
            (word.split_once('-').unwrap_or_default(), false)
        }
        _ => {
            return Err(format!(
                "expected a link such as `A,B` or `A -> B`, found {}",
                quoted(line)
            ));
        }
    };
    add(
        graph,
        [
            table::node(a, "first node")?,
            table::node(b, "second node")?,
        ],
        is_one_way,
    )
}

fn add(graph: &mut RigidityRequest, pair: [NodeId; 2], is_one_way: bool) -> Result<(), String> {
    if pair[0] == pair[1] {
        return Err(format!("{} is linked to itself", pair[0]));
    }
    if is_one_way {
        &mut graph.one_way_links
    } else {
        &mut graph.links
    }
    .push(pair);
    Ok(())
}
