//! ROS 2 over DDS: a pose for each tag and body, the anchors, and each fix's health.

use std::collections::BTreeMap;

use anyhow::{Context as _, anyhow};
use chronoloc_api::{
    NodeId,
    ros::{Header, Map, PoseWithCovarianceStamped, TfMessage},
};
use jiff::Timestamp;
use ros2_client::{
    Context, ContextOptions, MessageTypeName, Name, Node, NodeName, NodeOptions, Publisher,
    QosProfile,
    qos::{Durability, History, WhenFull},
};
use serde::Serialize;

use crate::{
    fix::{Fix, Layout, Withheld, distance_m},
    run::Output,
};

/// `/tf_static` is sent again when a board has moved by this much.
const MOVED_M: f64 = 0.01;
/// The levels of `diagnostic_msgs/msg/DiagnosticStatus`.
const OK: u8 = 0;
const WARN: u8 = 1;
const ERROR: u8 = 2;
const STALE: u8 = 3;

/// Reliable serves both kinds of subscriber. Only the newest message is worth sending again.
const LATEST: QosProfile = QosProfile::publisher_default()
    .reliability_reliable(WhenFull::Fail)
    .durability(Durability::Volatile)
    .history(History::KeepLast { depth: 1 });

pub struct Ros2 {
    network: String,
    frame_id: String,
    tags: BTreeMap<NodeId, Tag>,
    tf_static: Publisher<TfMessage>,
    diagnostics: Publisher<DiagnosticArray>,
    /// What `/tf_static` holds, and what it should.
    published: Option<Layout>,
    newest: Option<Layout>,
    node: Node,
}

struct Tag {
    poses: Option<Publisher<PoseWithCovarianceStamped>>,
    level: u8,
    message: String,
    resets: u64,
}

/// `diagnostic_msgs/msg/DiagnosticArray`.
#[derive(Serialize)]
struct DiagnosticArray {
    header: Header,
    status: Vec<DiagnosticStatus>,
}

#[derive(Serialize)]
struct DiagnosticStatus {
    level: u8,
    name: String,
    message: String,
    hardware_id: String,
    values: Vec<(&'static str, String)>,
}

impl Ros2 {
    pub fn join(domain_id: u16, network: &str, frame_id: &str) -> anyhow::Result<Self> {
        let context = Context::with_options(ContextOptions::new().domain_id(domain_id))
            .with_context(|| format!("cannot join ROS domain {domain_id}"))?;
        let namespace = format!("/{}", Map::new(network, frame_id, None).namespace());
        let options = NodeOptions::new().enable_rosout(false);
        let options = options.start_parameter_services(false);
        let mut node = context.new_node(NodeName::new(&namespace, "relay")?, options)?;
        let latched = LATEST.durability(Durability::TransientLocal);
        let health = LATEST.history(History::KeepLast { depth: 10 });
        let array = ["diagnostic_msgs", "DiagnosticArray"];
        tracing::info!("joined ROS domain {domain_id} as {namespace}/relay");
        Ok(Self {
            network: network.to_owned(),
            frame_id: frame_id.to_owned(),
            tags: BTreeMap::new(),
            tf_static: advertise(&mut node, "/tf_static", ["tf2_msgs", "TFMessage"], &latched)?,
            diagnostics: advertise(&mut node, "/diagnostics", array, &health)?,
            published: None,
            newest: None,
            node,
        })
    }

    fn names(&self) -> Map {
        Map::new(&self.network, &self.frame_id, None)
    }

    /// The tag, whose topic exists from its first mention so that subscribers are ready for it.
    fn tag(&mut self, id: &NodeId) -> &mut Tag {
        if !self.tags.contains_key(id) {
            let kind = ["geometry_msgs", "PoseWithCovarianceStamped"];
            let topic = self.names().pose_topic(id);
            let poses = advertise(&mut self.node, &topic, kind, &LATEST);
            let failed = |error: &_| tracing::error!("cannot publish {topic}: {error:#}");
            let tag = Tag {
                poses: poses.inspect_err(failed).ok(),
                level: STALE,
                message: String::new(),
                resets: 0,
            };
            self.tags.insert(id.clone(), tag);
        }
        self.tags.get_mut(id).expect("it was just put there")
    }

    fn diagnose<'a>(&self, tags: impl IntoIterator<Item = (&'a NodeId, &'a Tag)>) {
        let names = self.names();
        // A ROS string ends at a NUL.
        let text = |text: &str| text.replace('\0', " ");
        let status = tags.into_iter().map(|(id, tag)| DiagnosticStatus {
            level: tag.level,
            name: names.name(id),
            message: text(&tag.message),
            hardware_id: text(id.as_str()),
            values: vec![("resets", tag.resets.to_string())],
        });
        let _ = self.diagnostics.publish(DiagnosticArray {
            header: names.header(Timestamp::now()),
            status: status.collect(),
        });
    }

    fn set_health(&mut self, id: &NodeId, level: u8, message: &str) {
        let tag = self.tag(id);
        (tag.level, tag.message) = (level, message.to_owned());
        self.diagnose(self.tags.get_key_value(id));
    }

    fn publish_layout(&mut self) {
        let is_news = |new: &Layout| self.published.as_ref().is_none_or(|old| differ(old, new));
        let Some(layout) = self.newest.take().filter(is_news) else {
            return;
        };
        let map = Map::new(&self.network, &self.frame_id, layout.reference);
        let boards = layout.boards.iter().map(|(id, at)| (id, at.as_slice()));
        let message = map.anchors(layout.time, boards);
        if self.tf_static.publish(message).is_ok() {
            self.published = Some(layout);
        }
    }
}

impl Output for Ros2 {
    fn destination(&self, id: &NodeId) -> String {
        format!("on {}", self.names().pose_topic(id))
    }

    fn layout(&mut self, layout: Layout) {
        self.newest = Some(layout);
        if self.published.is_none() {
            self.publish_layout();
        }
    }

    fn fix(&mut self, fix: &Fix) {
        if fix.is_jump {
            self.tag(&fix.id).resets += 1;
            self.set_health(
                &fix.id,
                WARN,
                "the next pose does not follow on from the last",
            );
        }
        let map = Map::new(&self.network, &self.frame_id, fix.reference);
        let pose = map.pose(fix.time, &fix.position, &fix.covariance, fix.heading_deg);
        let tag = self.tag(&fix.id);
        if (tag.poses.as_ref()).is_some_and(|poses| poses.publish(pose).is_err()) {
            // A subscriber that acknowledges nothing has filled the window. A new writer frees the rest.
            tracing::warn!("a subscriber of {:?} is stuck", fix.id.as_str());
            let resets = self.tags.remove(&fix.id).map_or(0, |tag| tag.resets);
            self.tag(&fix.id).resets = resets;
        } else if tag.level != OK {
            self.set_health(&fix.id, OK, "located");
        }
    }

    fn lost(&mut self, id: &NodeId, why: &Withheld) {
        let level = match why {
            Withheld::NoStream(_) | Withheld::Stopping | Withheld::Silent => STALE,
            _ => ERROR,
        };
        self.set_health(id, level, &why.to_string());
    }

    fn each_second(&mut self) {
        self.publish_layout();
        self.diagnose(&self.tags);
    }
}

fn differ(old: &Layout, new: &Layout) -> bool {
    let at = |layout: &Layout, position| layout.reference.unwrap_or_default().enu(position);
    let mut pairs = old.boards.iter().zip(&new.boards);
    old.boards.len() != new.boards.len()
        || pairs.any(|(a, b)| a.0 != b.0 || distance_m(&at(old, &a.1), &at(new, &b.1)) > MOVED_M)
}

fn advertise<M: Serialize>(
    node: &mut Node,
    topic: &str,
    [package, kind]: [&str; 2],
    qos: &QosProfile,
) -> anyhow::Result<Publisher<M>> {
    let name = Name::parse(topic).map_err(|error| anyhow!("{error}"))?;
    let topic = node.create_topic(&name, MessageTypeName::new(package, kind), qos)?;
    Ok(node.create_publisher(&topic, None)?)
}
