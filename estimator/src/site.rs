//! What is known of a network apart from its measurements: the description, and the nodes met so
//! far, numbered in order of appearance.

use std::sync::Arc;

use chronoloc_api::{Network, NodeDescription, NodeId};
use rustc_hash::FxHashMap;

use crate::{
    Error, MAX_NODES,
    model::{METRES_PER_NS, Point, point_of},
    params::{IDEAL_NLOS_PRIOR, NLOS_PRIOR},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mobility {
    #[default]
    Still,
    Declared,
    /// Its ranges show that it moves, though the description does not say so.
    Detected,
}

/// A tag's place on a body.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mount {
    /// The body's number, in order of name.
    pub body: usize,
    pub lever_arm: Point,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub id: NodeId,
    pub description: NodeDescription,
    pub mobility: Mobility,
    pub mount: Option<Mount>,
    /// The coordinates that the board itself reports.
    stored_position: Option<Point>,
}

#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub network: Arc<Network>,
    /// Rises whenever a node is added or described anew.
    pub revision: u64,
    numbers: FxHashMap<NodeId, usize>,
    nodes: Vec<Node>,
    /// Node numbers in order of id, so that nothing reported depends on the order of rows.
    by_id: Vec<usize>,
}

impl Site {
    pub fn new(network: &Network) -> Result<Self, Error> {
        network.validate()?;
        let mut site = Self {
            network: Arc::new(network.clone()),
            revision: 0,
            numbers: FxHashMap::default(),
            nodes: Vec::new(),
            by_id: Vec::new(),
        };
        for (id, description) in &network.nodes {
            let node = site.number(id)?;
            site.nodes[node].description = description.clone();
            if description.mobile {
                site.nodes[node].mobility = Mobility::Declared;
            }
        }
        for tape in &network.distances {
            site.number(&tape.a)?;
            site.number(&tape.b)?;
        }
        for (body, description) in network.bodies.values().enumerate() {
            for (id, offset) in &description.tags {
                let (node, lever_arm) = (site.number(id)?, site.flattened(point_of(offset)));
                site.nodes[node].mobility = Mobility::Declared;
                site.nodes[node].mount = Some(Mount { body, lever_arm });
            }
        }
        Ok(site)
    }

    /// The node's number, which is made if the node is new.
    pub fn number(&mut self, id: &NodeId) -> Result<usize, Error> {
        if let Some(node) = self.find(id) {
            return Ok(node);
        }
        let node = self.nodes.len();
        if node == MAX_NODES {
            return Err(Error::TooManyNodes(id.clone()));
        }
        let place = self.by_id.partition_point(|&other| self.id(other) < id);
        self.by_id.insert(place, node);
        self.numbers.insert(id.clone(), node);
        self.nodes.push(Node {
            id: id.clone(),
            description: NodeDescription::default(),
            mobility: Mobility::Still,
            mount: None,
            stored_position: None,
        });
        self.revision += 1;
        Ok(node)
    }

    pub fn find(&self, id: &NodeId) -> Option<usize> {
        self.numbers.get(id).copied()
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn node(&self, node: usize) -> &Node {
        &self.nodes[node]
    }

    pub fn id(&self, node: usize) -> &NodeId {
        &self.nodes[node].id
    }

    pub fn by_id(&self) -> &[usize] {
        &self.by_id
    }

    pub fn is_mobile(&self, node: usize) -> bool {
        self.nodes[node].mobility != Mobility::Still
    }

    pub fn set_mobility(&mut self, node: usize, mobility: Mobility) {
        self.nodes[node].mobility = mobility;
        self.revision += 1;
    }

    /// Notes the coordinates that a board reports.
    pub fn store_position(&mut self, node: usize, coordinates: &[f64]) {
        let mut point = self.flattened(point_of(coordinates));
        point.z = self.nodes[node].description.height.unwrap_or(point.z);
        if point.amax() < 1e8 && self.nodes[node].stored_position.replace(point) != Some(point) {
            self.revision += 1;
        }
    }

    /// The node's position by the description, or else by its board. Boards leave the factory with
    /// the same coordinates, so those that two report say nothing.
    pub fn surveyed(&self, node: usize) -> Option<Point> {
        let own = &self.nodes[node];
        if let Some(position) = &own.description.position {
            return Some(point_of(position));
        }
        let point = own.stored_position.filter(|_| !self.is_mobile(node))?;
        let claims = self
            .nodes
            .iter()
            .filter(|n| n.stored_position == Some(point));
        (claims.count() == 1).then_some(point)
    }

    /// The antenna delay that the description states for a node, or zero.
    pub fn stated_delay_m(&self, node: usize) -> f64 {
        let own_ns = self.nodes[node].description.antenna_delay_ns;
        own_ns.or(self.network.antenna_delay_ns).unwrap_or(0.0) * METRES_PER_NS
    }

    pub fn stated_shared_delay_m(&self) -> f64 {
        self.network.antenna_delay_ns.unwrap_or(0.0) * METRES_PER_NS
    }

    /// A link reads long by the mean of its ends' delays.
    pub fn stated_link_delay_m(&self, [a, b]: [usize; 2]) -> f64 {
        0.5 * (self.stated_delay_m(a) + self.stated_delay_m(b))
    }

    /// The probability that a link is not in line of sight, before anything is known of it.
    pub fn nlos_prior(&self) -> f64 {
        if self.network.link_bias_m > 0.0 {
            NLOS_PRIOR
        } else {
            IDEAL_NLOS_PRIOR
        }
    }

    fn flattened(&self, mut point: Point) -> Point {
        if self.network.dimensions == 2 {
            point.z = 0.0;
        }
        point
    }
}
