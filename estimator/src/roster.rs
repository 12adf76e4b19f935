//! The nodes met so far, numbered in order of appearance.

use chronoloc_api::{Network, NodeDescription, NodeId};
use rustc_hash::FxHashMap;

use crate::{Error, MAX_NODES};

#[derive(Clone, Debug, Default)]
pub(crate) struct Roster {
    numbers: FxHashMap<NodeId, usize>,
    ids: Vec<NodeId>,
    descriptions: Vec<NodeDescription>,
    /// Node numbers in order of id, so that nothing reported depends on the order of rows.
    by_id: Vec<usize>,
}

impl Roster {
    pub fn new(network: &Network) -> Result<Self, Error> {
        let mut roster = Self::default();
        for (id, description) in &network.nodes {
            let node = roster.number(id)?;
            roster.descriptions[node] = description.clone();
        }
        for tape in &network.distances {
            roster.number(&tape.a)?;
            roster.number(&tape.b)?;
        }
        Ok(roster)
    }

    /// The node's number, which is made if the node is new.
    pub fn number(&mut self, id: &NodeId) -> Result<usize, Error> {
        if let Some(node) = self.find(id) {
            return Ok(node);
        }
        let node = self.ids.len();
        if node == MAX_NODES {
            return Err(Error::TooManyNodes(id.clone()));
        }
        let place = self.by_id.partition_point(|&other| self.ids[other] < *id);
        self.by_id.insert(place, node);
        self.numbers.insert(id.clone(), node);
        self.ids.push(id.clone());
        self.descriptions.push(NodeDescription::default());
        Ok(node)
    }

    pub fn find(&self, id: &NodeId) -> Option<usize> {
        self.numbers.get(id).copied()
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn id(&self, node: usize) -> &NodeId {
        &self.ids[node]
    }

    pub fn description(&self, node: usize) -> &NodeDescription {
        &self.descriptions[node]
    }

    pub fn is_mobile(&self, node: usize) -> bool {
        self.descriptions[node].mobile
    }

    pub fn by_id(&self) -> &[usize] {
        &self.by_id
    }
}
