//! Tracks and anchors as a ROS 2 recording, with the relay's topics and frames.

use std::{
    collections::{BTreeMap, HashMap},
    io::Write,
};

use chronoloc_api::{
    Estimate, NodeId, Status, TrackPoint,
    ros::{Map, PoseWithCovarianceStamped},
};
use jiff::Timestamp;
use mcap::{WriteOptions, Writer, records::MessageHeader, write::NoSeek};
use serde::Serialize;

/// Little-endian CDR, with no options.
const ENCAPSULATION: [u8; 4] = [0, 1, 0, 0];
const POSE: &str = "geometry_msgs/PoseWithCovarianceStamped";
const TRANSFORMS: &str = "tf2_msgs/TFMessage";

/// The fields of each message type.
#[rustfmt::skip]
const DEFINITIONS: [(&str, &str); 11] = [
    (POSE, "std_msgs/Header header\ngeometry_msgs/PoseWithCovariance pose\n"),
    (TRANSFORMS, "geometry_msgs/TransformStamped[] transforms\n"),
    ("builtin_interfaces/Time", "int32 sec\nuint32 nanosec\n"),
    ("geometry_msgs/Point", "float64 x\nfloat64 y\nfloat64 z\n"),
    ("geometry_msgs/Pose", "geometry_msgs/Point position\ngeometry_msgs/Quaternion orientation\n"),
    ("geometry_msgs/PoseWithCovariance", "geometry_msgs/Pose pose\nfloat64[36] covariance\n"),
    ("geometry_msgs/Quaternion", "float64 x\nfloat64 y\nfloat64 z\nfloat64 w\n"),
    ("geometry_msgs/Transform", "geometry_msgs/Vector3 translation\ngeometry_msgs/Quaternion rotation\n"),
    ("geometry_msgs/TransformStamped", "std_msgs/Header header\nstring child_frame_id\ngeometry_msgs/Transform transform\n"),
    ("geometry_msgs/Vector3", "float64 x\nfloat64 y\nfloat64 z\n"),
    ("std_msgs/Header", "builtin_interfaces/Time stamp\nstring frame_id\n"),
];

/// What makes `ros2 bag play` keep `/tf_static` for late subscribers: keep last, reliable and
/// transient local, as the numbers that every ROS 2 release reads.
const LATCHED: &str = "- {history: 1, depth: 1, reliability: 1, durability: 1, \
    deadline: {sec: 0, nsec: 0}, lifespan: {sec: 0, nsec: 0}, liveliness: 1, \
    liveliness_lease_duration: {sec: 0, nsec: 0}, avoid_ros_namespace_conventions: false}";

/// An MCAP file being written. It holds only what is located, fresh and timed.
pub struct Recording<W: Write> {
    writer: Writer<NoSeek<W>>,
    map: Map,
    /// Until they are written, just before the first pose.
    anchors: Option<Vec<(NodeId, Vec<f64>)>>,
    /// The anchors' time, if no pose comes.
    time: Option<Timestamp>,
    channels: HashMap<NodeId, u16>,
}

impl<W: Write> Recording<W> {
    /// Whether `estimate` can begin a recording.
    pub fn check(estimate: &Estimate) -> anyhow::Result<()> {
        let problem = "the rounds have no time, and MCAP needs one for each message";
        anyhow::ensure!(estimate.time.is_some(), problem);
        Ok(())
    }

    /// `estimate` gives the anchors, and the place on Earth that turns the axes to east and north.
    pub fn new(out: W, network: &str, estimate: &Estimate) -> anyhow::Result<Self> {
        Self::check(estimate)?;
        let options = WriteOptions::new().profile("ros2").library("chronoloc");
        let reference = estimate.geo.as_ref().and_then(|geo| geo.reference);
        let anchors = super::still_nodes(estimate)
            .filter(|node| node.status == Status::Located)
            .filter_map(|node| Some((node.id.clone(), node.position.clone()?)));
        Ok(Self {
            writer: options.disable_seeking(true).create(NoSeek::new(out))?,
            map: Map::new(network, "map", reference),
            anchors: Some(anchors.collect()),
            time: estimate.time,
            channels: HashMap::new(),
        })
    }

    /// Adds each moving node and body, with its whole covariance.
    pub fn add_estimate(&mut self, estimate: &Estimate) -> anyhow::Result<()> {
        let nodes = estimate.nodes.iter().filter(|node| node.mobile);
        let of_nodes = nodes.map(|node| &node.covariance);
        let covariances = of_nodes.chain(estimate.bodies.iter().map(|body| &body.covariance));
        let mut points = estimate.track_points().zip(covariances);
        points.try_for_each(|(point, covariance)| self.add(&point, covariance.as_deref()))
    }

    /// Adds a stored point. That keeps only the covariance's trace, which no axis can exceed.
    pub fn add_point(&mut self, point: &TrackPoint) -> anyhow::Result<()> {
        let axes = 0..point.position.as_ref().map_or(0, Vec::len);
        let covariance = point.sigma_m.map(|sigma_m| {
            let entry = |i, j| if i == j { sigma_m * sigma_m } else { 0.0 };
            let row = |i| axes.clone().map(|j| entry(i, j)).collect();
            axes.clone().map(row).collect::<Vec<_>>()
        });
        self.add(point, covariance.as_deref())
    }

    /// Writes the index, without which the file is incomplete.
    pub fn finish(mut self) -> anyhow::Result<()> {
        self.write_anchors(self.time.unwrap_or_default())?;
        self.writer.finish()?;
        Ok(self.writer.into_inner().flush()?)
    }

    fn add(&mut self, point: &TrackPoint, covariance: Option<&[Vec<f64>]>) -> anyhow::Result<()> {
        let (Some(time), Some(position), Some(covariance), Status::Located, false) = (
            point.time,
            &point.position,
            covariance,
            point.status,
            point.stale,
        ) else {
            return Ok(());
        };
        self.write_anchors(time)?;
        let heading = point.heading_deg.zip(point.heading_sigma_deg);
        let pose: PoseWithCovarianceStamped = self.map.pose(time, position, covariance, heading);
        let channel = match self.channels.get(&point.id) {
            Some(&channel) => channel,
            None => {
                let channel = self.channel(&self.map.pose_topic(&point.id), POSE, "")?;
                *self.channels.entry(point.id.clone()).or_insert(channel)
            }
        };
        self.write(channel, time, &pose)
    }

    fn write_anchors(&mut self, time: Timestamp) -> anyhow::Result<()> {
        let Some(anchors) = self.anchors.take() else {
            return Ok(());
        };
        let anchors = anchors.iter().map(|(id, at)| (id, at.as_slice()));
        let message = self.map.anchors(time, anchors);
        let channel = self.channel("/tf_static", TRANSFORMS, LATCHED)?;
        self.write(channel, time, &message)
    }

    fn channel(&mut self, topic: &str, kind: &str, qos: &str) -> anyhow::Result<u16> {
        let (name, text) = (kind.replace('/', "/msg/"), schema(kind));
        let schema = self.writer.add_schema(&name, "ros2msg", text.as_bytes())?;
        let metadata = BTreeMap::from([("offered_qos_profiles".into(), qos.into())]);
        Ok(self.writer.add_channel(schema, topic, "cdr", &metadata)?)
    }

    fn write(
        &mut self,
        channel: u16,
        time: Timestamp,
        body: &impl Serialize,
    ) -> anyhow::Result<()> {
        let mut bytes = ENCAPSULATION.to_vec();
        cdr_encoding::to_writer::<_, byteorder::LittleEndian, _>(&mut bytes, body)?;
        let time_ns = u64::try_from(time.as_nanosecond()).unwrap_or(0);
        let header = MessageHeader {
            channel_id: channel,
            sequence: 0,
            log_time: time_ns,
            publish_time: time_ns,
        };
        Ok(self.writer.write_to_known_channel(&header, &bytes)?)
    }
}

/// The definition of `kind`, followed by those of the types that it uses.
fn schema(kind: &str) -> String {
    let find = |name: &str| DEFINITIONS.into_iter().find(|known| known.0 == name);
    let mut used: Vec<_> = find(kind).into_iter().collect();
    let mut text = String::new();
    for index in 0.. {
        let Some(&(name, fields)) = used.get(index) else {
            break;
        };
        if index > 0 {
            text += &format!("{}\nMSG: {name}\n", "=".repeat(80));
        }
        text += fields;
        for inner in fields.split([' ', '[', '\n']).filter_map(find) {
            if !used.contains(&inner) {
                used.push(inner);
            }
        }
    }
    text
}
