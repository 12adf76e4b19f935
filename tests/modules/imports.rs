//! Which top-level modules of a crate each one names, read from the tokens of its source.
//!
//! Tokens, unlike a syntax tree, show the paths inside macros too. Unit tests do not count.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// For each top-level module, the others that it names.
pub type Imports = BTreeMap<String, BTreeSet<String>>;

const ITEMS: [&str; 8] = [
    "struct", "enum", "fn", "const", "static", "trait", "type", "mod",
];

#[derive(Clone)]
enum Token {
    Word(String),
    Braces(Vec<Token>),
    /// In round or square brackets.
    Group(Vec<Token>),
}

impl Token {
    fn word(&self) -> &str {
        match self {
            Self::Word(word) => word,
            _ => "",
        }
    }
}

pub fn of_crate(root: &Path) -> Imports {
    let (folder, tokens) = (root.parent().unwrap(), read(root));
    let modules: BTreeMap<String, Vec<Token>> = declared(&tokens, &["mod"])
        .map(|name| (name.to_owned(), body(&tokens, name, folder)))
        .collect();
    let owners = owners(&tokens, &modules);
    let imports = modules.iter().map(|(module, tokens)| {
        let mut names = BTreeSet::new();
        root_names(tokens, 1, &folder.join(module), &mut names);
        let named = owners
            .iter()
            .filter(|(name, _)| names.contains(*name) || names.contains("*"));
        let others = named
            .map(|(_, owner)| owner.clone())
            .filter(|owner| owner != module);
        (module.clone(), others.collect())
    });
    imports.collect()
}

/// The module behind each name at the root, through its re-exports.
fn owners(root: &[Token], modules: &BTreeMap<String, Vec<Token>>) -> BTreeMap<String, String> {
    let mut owners = BTreeMap::new();
    for path in uses(root) {
        let mut segments = path
            .iter()
            .filter(|s| !["crate", "self"].contains(&s.as_str()));
        let Some((module, tokens)) = segments.next().and_then(|s| modules.get_key_value(s)) else {
            continue;
        };
        let mut names: Vec<String> = path.last().cloned().into_iter().collect();
        if names == ["*"] {
            names = declared(tokens, &ITEMS).map(String::from).collect();
            let exported = uses(tokens).into_iter().filter(|path| path[0] != "crate");
            names.extend(exported.filter_map(|mut path| path.pop()));
        }
        owners.extend(names.into_iter().map(|name| (name, module.clone())));
    }
    owners.extend(
        modules
            .keys()
            .map(|module| (module.clone(), module.clone())),
    );
    owners
}

/// Collects the names that `tokens`, `depth` modules down, take from the crate's root.
fn root_names(tokens: &[Token], depth: usize, folder: &Path, names: &mut BTreeSet<String>) {
    for (at, token) in tokens.iter().enumerate() {
        let before = |back| at.checked_sub(back).map_or("", |at| tokens[at].word());
        match token {
            Token::Word(name) if before(1) == "mod" => {
                root_names(
                    &body(tokens, name, folder),
                    depth + 1,
                    &folder.join(name),
                    names,
                );
            }
            Token::Word(word) if (word == "crate" || word == "super") && before(3) != "super" => {
                for path in paths(&tokens[at..]) {
                    let up = path
                        .iter()
                        .take_while(|segment| *segment == "super")
                        .count();
                    let start = if word == "crate" {
                        Some(1)
                    } else {
                        (up == depth).then_some(up)
                    };
                    names.extend(start.and_then(|start| path.get(start)).cloned());
                }
            }
            Token::Braces(_) if before(2) == "mod" || before(1) == ":" => {}
            Token::Braces(inner) | Token::Group(inner) => root_names(inner, depth, folder, names),
            Token::Word(_) => {}
        }
    }
}

/// The paths that `tokens` start with: one, or all those of a `use` tree. An alias comes last.
fn paths(tokens: &[Token]) -> Vec<Vec<String>> {
    match tokens {
        [Token::Braces(inner), ..] => inner.split(|t| t.word() == ",").flat_map(paths).collect(),
        [Token::Word(head), a, b, rest @ ..] if a.word() == ":" && b.word() == ":" => {
            let tails = paths(rest).into_iter();
            tails
                .map(|tail| [vec![head.clone()], tail].concat())
                .collect()
        }
        [Token::Word(name), word, Token::Word(alias), ..] if word.word() == "as" => {
            vec![vec![name.clone(), alias.clone()]]
        }
        [Token::Word(name), ..] => vec![vec![name.clone()]],
        _ => Vec::new(),
    }
}

fn uses(tokens: &[Token]) -> Vec<Vec<String>> {
    let starts = (0..tokens.len()).filter(|&at| tokens[at].word() == "use");
    starts.flat_map(|at| paths(&tokens[at + 1..])).collect()
}

/// The names that follow one of `keywords`.
fn declared<'a>(tokens: &'a [Token], keywords: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let pairs = tokens.windows(2);
    pairs
        .filter(|pair| keywords.contains(&pair[0].word()))
        .map(|pair| pair[1].word())
}

/// The tokens of the module `name` that `parent` declares, inline or in a file.
fn body(parent: &[Token], name: &str, folder: &Path) -> Vec<Token> {
    for declaration in parent.windows(3) {
        if let [keyword, declared, Token::Braces(inner)] = declaration
            && (keyword.word(), declared.word()) == ("mod", name)
        {
            return inner.clone();
        }
    }
    let files: [PathBuf; 2] =
        [format!("{name}.rs"), format!("{name}/mod.rs")].map(|f| folder.join(f));
    let file = files.iter().find(|file| file.exists());
    read(file.unwrap_or_else(|| panic!("none of {files:?} exists")))
}

fn read(file: &Path) -> Vec<Token> {
    simplify(fs::read_to_string(file).unwrap().parse().unwrap())
}

/// Leaves out each item that is marked `#[cfg(test)]`.
fn simplify(stream: TokenStream) -> Vec<Token> {
    let (mut tokens, mut is_test) = (Vec::new(), false);
    for tree in stream {
        let token = match &tree {
            TokenTree::Group(g) if g.delimiter() == Delimiter::Brace => {
                Token::Braces(simplify(g.stream()))
            }
            TokenTree::Group(group) => Token::Group(simplify(group.stream())),
            other => Token::Word(other.to_string()),
        };
        if is_test {
            is_test = !matches!(token, Token::Braces(_)) && token.word() != ";";
        } else if matches!(token, Token::Group(_))
            && tree.to_string().replace(' ', "") == "[cfg(test)]"
        {
            is_test = true;
        } else {
            tokens.push(token);
        }
    }
    tokens
}
