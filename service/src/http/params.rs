//! Reading the path and the query, with errors that name the parameter.

use std::{collections::HashSet, fmt::Display, str::FromStr, sync::Arc};

use axum::{
    extract::{self, FromRequestParts, RawPathParams},
    http::request::Parts,
};
use chronoloc_api::NodeId;
use jiff::Timestamp;
use utoipa::IntoParams;

use super::{App, Problem};
use crate::{limits, live::Site, store::Selection};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 10_000;

/// The network that the path names. It need not exist.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct Name {
    /// The network's name.
    #[param(
        min_length = 1,
        max_length = 64,
        pattern = "^[^\\x00-\\x1f\\x7f-\\x9f]+$",
        example = "demo"
    )]
    pub name: String,
}

/// The network that the path names, which exists.
pub struct Existing(pub Arc<Site>);

/// The name of a bridge or a fence in the path.
pub struct Id(pub String);

async fn name_in_path(parts: &mut Parts, key: &str) -> Result<String, Problem> {
    let params = RawPathParams::from_request_parts(parts, &()).await;
    let params = params.map_err(|error| Problem::bad_request(error.body_text()))?;
    let name = params
        .iter()
        .find(|param| param.0 == key)
        .unwrap_or_default()
        .1;
    check_name(key, name).map_err(Problem::bad_request)?;
    Ok(name.to_owned())
}

/// Checks the name of a network, a bridge or a fence, which was given as `key`.
pub fn check_name(key: &str, name: &str) -> Result<(), String> {
    // Clients resolve `.` and `..` in a URL, so nobody could ask for such a name again.
    let is_reachable = !matches!(name, "" | "." | "..");
    if is_reachable
        && name.chars().count() <= limits::NAME_CHARS
        && !name.contains(char::is_control)
    {
        return Ok(());
    }
    let most = limits::NAME_CHARS;
    Err(format!(
        "{key}: must have 1 to {most} characters, no control character, and not be . or .."
    ))
}

impl<S: Sync> FromRequestParts<S> for Name {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        name_in_path(parts, "name").await.map(|name| Self { name })
    }
}

impl<S: Sync> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        name_in_path(parts, "id").await.map(Self)
    }
}

impl FromRequestParts<Arc<App>> for Existing {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        if let Some(site) = parts.extensions.remove() {
            return Ok(Self(site));
        }
        let name = name_in_path(parts, "name").await?;
        let missing = || Problem::not_found(format!("there is no network {name:?}"));
        app.hub.find(&name).await?.map(Self).ok_or_else(missing)
    }
}

/// The query's pairs. A handler takes those that it knows, and then calls [`Query::finish`].
pub struct Query(Vec<(String, String)>);

impl<S: Sync> FromRequestParts<S> for Query {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let pairs = extract::Query::try_from_uri(&parts.uri);
        Ok(Self(
            pairs
                .map_err(|error| Problem::bad_request(error.body_text()))?
                .0,
        ))
    }
}

impl Query {
    pub fn take_all(&mut self, key: &str) -> Vec<String> {
        self.0
            .extract_if(.., |pair| pair.0 == key)
            .map(|pair| pair.1)
            .collect()
    }

    pub fn take<T: FromStr<Err: Display>>(&mut self, key: &str) -> Result<Option<T>, Problem> {
        self.take_with(key, |text| {
            text.parse().map_err(|error: T::Err| error.to_string())
        })
    }

    pub fn take_time(&mut self, key: &str) -> Result<Option<Timestamp>, Problem> {
        self.take_with(key, time)
    }

    /// Takes `nodes=A,B`, and `node=A&node=B` for ids that hold a comma.
    pub fn take_nodes(&mut self) -> Result<HashSet<NodeId>, Problem> {
        let (lists, singles) = (self.take_all("nodes"), self.take_all("node"));
        let names = lists
            .iter()
            .flat_map(|list| list.split(','))
            .chain(singles.iter().map(String::as_str));
        let nodes: Result<_, _> = names.map(NodeId::new).collect();
        nodes.map_err(|error| Problem::bad_request(format!("nodes: {error}")))
    }

    /// Takes a parameter that is one of a few words.
    pub fn take_word<T: Copy>(
        &mut self,
        key: &str,
        words: &[(&str, T)],
    ) -> Result<Option<T>, Problem> {
        self.take_with(key, |text| {
            let names: Vec<_> = words.iter().map(|word| word.0).collect();
            let found = words.iter().find(|word| word.0 == text).map(|word| word.1);
            found.ok_or_else(|| format!("must be one of {}", names.join(", ")))
        })
    }

    fn take_with<T>(
        &mut self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Problem> {
        let parsed = match &self.take_all(key)[..] {
            [] => Ok(None),
            [text] => parse(text).map(Some),
            _ => Err("is given more than once".into()),
        };
        parsed.map_err(|problem| Problem::bad_request(format!("{key}: {problem}")))
    }

    /// Refuses what is left, because a misspelt filter would otherwise select everything.
    pub fn finish(self) -> Result<(), Problem> {
        match self.0.first() {
            Some((key, _)) => Err(Problem::bad_request(format!(
                "{key:?} is not a parameter of this route"
            ))),
            None => Ok(()),
        }
    }
}

/// Which part of a history to read.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The earliest time to include. With `from` or `to`, items come in order of time and those
    /// without one are left out. Otherwise they come in the order stored.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// The latest time to include.
    #[param(value_type = Option<String>, format = DateTime)]
    to: Option<Timestamp>,
    /// `desc` gives the newest first.
    #[param(value_type = Option<String>, pattern = "^(asc|desc)$")]
    order: Option<bool>,
    /// The most items in a page; 100 by default. A page of large items may hold fewer.
    #[param(minimum = 1, maximum = 10000)]
    pub limit: Option<usize>,
    /// The `next_cursor` of the page before, with the other parameters unchanged.
    #[param(value_type = Option<String>, pattern = "^[0-9a-fA-F]{32}$")]
    cursor: Option<crate::store::Cursor>,
}

impl Paging {
    pub fn take(query: &mut Query) -> Result<Self, Problem> {
        let limit = query.take("limit")?;
        if limit.is_some_and(|limit| !(1..=MAX_LIMIT).contains(&limit)) {
            return Err(Problem::bad_request(format!(
                "limit: must be 1 to {MAX_LIMIT}"
            )));
        }
        Ok(Self {
            order: query.take_word("order", &[("asc", false), ("desc", true)])?,
            limit,
            cursor: query.take("cursor")?,
            ..Self::take_span(query)?
        })
    }

    /// Takes only `from` and `to`.
    pub fn take_span(query: &mut Query) -> Result<Self, Problem> {
        Ok(Self {
            from: query.take_time("from")?,
            to: query.take_time("to")?,
            order: None,
            limit: None,
            cursor: None,
        })
    }

    pub fn selection(&self) -> Selection {
        Selection {
            from: self.from,
            to: self.to,
            after: self.cursor,
            newest_first: self.order.unwrap_or(false),
            limit: self.limit.unwrap_or(DEFAULT_LIMIT),
        }
    }
}

/// An unescaped `+` in an offset arrives as a space.
fn time(text: &str) -> Result<Timestamp, String> {
    let parsed = text.parse().or_else(|_| text.replace(' ', "+").parse());
    parsed.map_err(|_| "must be an RFC 3339 time, such as 2026-12-18T10:00:00Z".into())
}
