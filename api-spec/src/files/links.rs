//! A planned list of links.

use csv::StringRecord;

use super::{
    ReadError, case_clashes, json, respell,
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
/// Usual names of the two columns that are also given to boards.
const OTHER_ENDS: [[&str; 2]; 6] = [
    ["tx", "rx"],
    ["tag", "anchor"],
    ["anchor", "tag"],
    ["initiator", "responder"],
    ["start", "end"],
    ["first", "second"],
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
    read_links_with_notes(bytes).map(|(graph, _)| graph)
}

/// As [`read_links`], with what the user should be told: how a first row was taken that could be a
/// header or a link, and names that differ only in case.
///
/// # Errors
/// As [`read_links`].
pub fn read_links_with_notes(bytes: &[u8]) -> Result<(RigidityRequest, Vec<String>), ReadError> {
    let text = text::decode(bytes)?;
    let (mut graph, mut notes) = (RigidityRequest::default(), Vec::new());
    let is_object = json::skip_blank(&text).starts_with('{');
    if is_object {
        graph = json::read_value(&text)?;
    } else if json::is_json(&text) {
        graph.links = json::read_value(&text)?;
    } else {
        notes.extend(read_text(&text, &mut graph)?);
    }
    if !is_object && graph.links.is_empty() && graph.one_way_links.is_empty() {
        return Err(ReadError::whole(
            "no links found; write one a line, such as `A,B`",
        ));
    }
    let linked = graph.links.iter().chain(&graph.one_way_links).flatten();
    let listed = [&graph.nodes, &graph.anchors, &graph.heights];
    notes.extend(case_clashes(linked.chain(listed.into_iter().flatten())));
    Ok((graph, notes))
}

/// Returns what was assumed of the first row, if it could be read in two ways.
fn read_text(text: &str, graph: &mut RigidityRequest) -> Result<Option<String>, ReadError> {
    // A board's line such as `RX,B,A,0,7597` names a and b too, but no header holds a number.
    let is_header =
        |names: &[String]| ends(names).is_some() && !names.iter().any(|name| is_number(name));
    if let Some(table) = Table::with_header(text, is_header).filter(|table| !is_first_link(table)) {
        read_columns(&table, graph)?;
        return Ok(None);
    }
    let Some(table) = Table::without_header(text) else {
        read_lines(text, graph)?;
        return Ok(settle_first_row(graph));
    };
    let Err(error) = table.for_each_row(|row| read_pair(row, graph)) else {
        return Ok(settle_first_row(graph));
    };
    *graph = RigidityRequest::default();
    read_wide(text, graph).map(Some).ok_or(error)
}

fn is_number(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit())
}

/// Reads the first two columns of a table whose header has other words, such as `id1,id2,metres`.
fn read_wide(text: &str, graph: &mut RigidityRequest) -> Option<String> {
    let is_header = |names: &[String]| {
        names.len() > 2
            && names
                .iter()
                .all(|name| !name.is_empty() && !is_number(name))
    };
    let table = Table::with_header(text, is_header)?;
    let (a, b) = (plain(&table.spelled[0]), plain(&table.spelled[1]));
    // Columns of nodes are named as a pair, which a log's `time,node` is not.
    let is_pair = |[x, y]: [&str; 2]| table.header[0] == x && table.header[1] == y;
    if !(stem(a) == stem(b) && !stem(a).is_empty() || OTHER_ENDS.into_iter().any(is_pair)) {
        return None;
    }
    let read = table.for_each_row(|row| {
        let node = |column| table::node(row.get(column).unwrap_or_default(), "node");
        add(graph, [node(0)?, node(1)?], false)
    });
    read.ok()?;
    Some(format!(
        "The columns {a} and {b} were taken for the ends of two-way links."
    ))
}

/// `name` without its last character.
fn stem(name: &str) -> &str {
    name.char_indices().last().map_or("", |(at, _)| &name[..at])
}

/// A first pair whose names come nowhere else is a header, unless they look like the other names.
fn settle_first_row(graph: &mut RigidityRequest) -> Option<String> {
    let ([a, b], rest) = graph.links.split_first()?;
    let others = || rest.iter().chain(&graph.one_way_links).flatten();
    if others().next().is_none() || others().any(|id| id == a || id == b) {
        return None;
    }
    let is_like_others =
        |id: &NodeId| is_number(id.as_str()) || others().any(|other| shape(other).eq(shape(id)));
    let is_usual = |words: &[&str; 2]| {
        a.as_str().eq_ignore_ascii_case(words[0]) && b.as_str().eq_ignore_ascii_case(words[1])
    };
    if !ENDS[1..].iter().chain(&OTHER_ENDS).any(is_usual)
        && (is_like_others(a) || is_like_others(b))
    {
        return Some(format!(
            "The first row was taken for a link between {a} and {b}, which no other row names. If it is a header, delete it."
        ));
    }
    let note = format!(
        "The first row, {a} and {b}, was taken for a header. If it is a link, put the line from,to above it."
    );
    graph.links.remove(0);
    Some(note)
}

/// The kind of each character.
fn shape(id: &NodeId) -> impl Iterator<Item = [bool; 3]> {
    let kind = |c: char| [c.is_lowercase(), c.is_uppercase(), c.is_numeric()];
    id.as_str().chars().map(kind)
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
        [a, b] => add(graph, pair_of(a, b)?, false),
        [line]
            if ARROWS.iter().any(|(arrow, _)| line.contains(arrow)) && !graph.links.is_empty() =>
        {
            read_line(line, graph)
        }
        [_title] if graph.links.is_empty() => Ok(()),
        _ => Err(format!(
            "expected two node names, found {}; more columns need a header such as `a,b,note`, \
             and a board's capture is no list of links",
            cells.len()
        )),
    }
}

fn read_lines(text: &str, graph: &mut RigidityRequest) -> Result<(), ReadError> {
    let mut offset = 0;
    for line in text.split_inclusive(['\n', '\r']) {
        if !line.trim().is_empty() && respell::comment_length(line).is_none() {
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
    add(graph, pair_of(a, b)?, is_one_way)
}

fn pair_of(a: &str, b: &str) -> Result<[NodeId; 2], String> {
    let first = table::node(a, "first node")?;
    Ok([first, table::node(b, "second node")?])
}

fn add(graph: &mut RigidityRequest, pair: [NodeId; 2], is_one_way: bool) -> Result<(), String> {
    if pair[0] == pair[1] {
        return Err(format!("{} is linked to itself", pair[0]));
    }
    match is_one_way {
        true => graph.one_way_links.push(pair),
        false => graph.links.push(pair),
    }
    Ok(())
}
