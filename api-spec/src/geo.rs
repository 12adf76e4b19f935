//! The map's place on Earth. Coordinates are WGS 84.

use std::collections::BTreeMap;

use map_3d::Ellipsoid::WGS84;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    NodeId,
    check::{Checked, require, within},
};

/// Where the map lies on Earth. What is left out is fitted to `boards`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Geo {
    /// Of the map's origin; south is negative.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latitude_deg: Option<f64>,
    /// Of the map's origin; west is negative.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub longitude_deg: Option<f64>,
    /// Of the map's origin, above the ellipsoid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub altitude_m: Option<f64>,
    /// Sea level's height above the ellipsoid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub geoid_m: Option<f64>,
    /// Of the map's y axis, clockwise from true north.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearing_deg: Option<f64>,
    /// Still boards whose place on Earth is known.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub boards: BTreeMap<NodeId, Geodetic>,
}

/// A place on Earth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Geodetic {
    /// South is negative.
    pub latitude_deg: f64,
    /// West is negative.
    pub longitude_deg: f64,
    /// Above the WGS 84 ellipsoid; left out if unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub altitude_m: Option<f64>,
}

/// What takes the map's coordinates to the Earth's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Georeference {
    /// Where the map's origin is.
    pub origin: Geodetic,
    /// Of the map's y axis, clockwise from true north.
    pub bearing_deg: f64,
    /// Whether x must be negated first. Only a map without anchored axes can be mirrored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mirrored: bool,
    /// Sea level's height above the ellipsoid, if stated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub geoid_m: Option<f64>,
}

/// How an estimate was placed on Earth, or why it was not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct GeoEstimate {
    /// Null if the map cannot be placed.
    pub reference: Option<Georeference>,
    /// Why it cannot be placed, and what to do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Whether the boards show that the surveyed axes are left-handed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub left_handed: bool,
    /// The root mean square of the boards' horizontal residuals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub misfit_m: Option<f64>,
    /// Standard deviation of a fitted bearing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bearing_sigma_deg: Option<f64>,
    /// For each located board of `geo.boards`, its stated place less its mapped one: metres east and
    /// north, and up if both have an altitude.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub residuals_m: BTreeMap<NodeId, Vec<f64>>,
}

impl Geodetic {
    /// A place, whose altitude may be unknown.
    pub fn new(latitude_deg: f64, longitude_deg: f64, altitude_m: Option<f64>) -> Self {
        Self {
            latitude_deg,
            longitude_deg,
            altitude_m,
        }
    }

    /// The place that is east, north and up of this one by `enu_m`, in its tangent plane.
    pub fn moved_by(&self, [east, north, up]: [f64; 3]) -> Self {
        let (lat0, lon0, alt0) = self.radians(0.0);
        let (lat, lon, alt) = map_3d::enu2geodetic(east, north, up, lat0, lon0, alt0, WGS84);
        let altitude_m = self.altitude_m.map(|_| alt);
        Self::new(lat.to_degrees(), lon.to_degrees(), altitude_m)
    }

    /// Metres east, north and up to `other`, which is level with this place if it has no altitude.
    pub fn offset_to(&self, other: &Self) -> [f64; 3] {
        let (lat0, lon0, alt0) = self.radians(other.altitude_m.unwrap_or(0.0));
        let (lat, lon, alt) = other.radians(alt0);
        map_3d::geodetic2enu(lat, lon, alt, lat0, lon0, alt0, WGS84).into()
    }

    fn radians(&self, default_altitude_m: f64) -> (f64, f64, f64) {
        (
            self.latitude_deg.to_radians(),
            self.longitude_deg.to_radians(),
            self.altitude_m.unwrap_or(default_altitude_m),
        )
    }

    fn validate(&self, table: &[&str]) -> Checked {
        let at = |key| [table, &[key]].concat();
        within(self.latitude_deg, -90.0..=90.0, &at("latitude_deg"))?;
        within(self.longitude_deg, -180.0..=180.0, &at("longitude_deg"))?;
        // From below the deepest mine to above the highest summit.
        let altitude_m = self.altitude_m.unwrap_or(0.0);
        within(altitude_m, -12_000.0..=12_000.0, &at("altitude_m"))
    }
}

impl Georeference {
    /// A position or velocity of the map as east, north and up. A missing z is 0.
    pub fn enu(&self, vector: &[f64]) -> [f64; 3] {
        let [x, y, z] = spatial(vector);
        let x = if self.mirrored { -x } else { x };
        let (sin, cos) = self.bearing_deg.to_radians().sin_cos();
        [x * cos + y * sin, y * cos - x * sin, z]
    }

    /// A covariance of the map along east, north and up: R C Rᵀ. A 2D one gets `z_m2` for up.
    pub fn enu_covariance(&self, covariance: &[Vec<f64>], z_m2: f64) -> [[f64; 3]; 3] {
        let row = |axis| covariance.get(axis).map(|row: &Vec<f64>| self.enu(row));
        let half = [0, 1, 2].map(|axis| row(axis).unwrap_or([0.0, 0.0, z_m2]));
        [0, 1, 2].map(|column| self.enu(&half.map(|row| row[column])))
    }

    /// A heading of the map as one from east, anticlockwise.
    pub fn enu_heading_deg(&self, heading_deg: f64) -> f64 {
        let (sin, cos) = heading_deg.to_radians().sin_cos();
        let [east, north, _] = self.enu(&[cos, sin]);
        north.atan2(east).to_degrees()
    }

    /// Where `position` of the map is on Earth.
    pub fn geodetic(&self, position: &[f64]) -> Geodetic {
        self.origin.moved_by(self.enu(position))
    }
}

/// x, y and z, of which those that are missing are 0.
pub(crate) fn spatial(vector: &[f64]) -> [f64; 3] {
    [0, 1, 2].map(|axis| vector.get(axis).copied().unwrap_or(0.0))
}

impl Geo {
    /// The origin, if it is stated.
    pub(crate) fn origin(&self) -> Option<Geodetic> {
        let (latitude_deg, longitude_deg) = self.latitude_deg.zip(self.longitude_deg)?;
        Some(Geodetic::new(latitude_deg, longitude_deg, self.altitude_m))
    }

    /// How many boards it takes to fit what is left out.
    pub(crate) fn boards_needed(&self) -> usize {
        usize::from(self.origin().is_none()) + usize::from(self.bearing_deg.is_none())
    }

    pub(crate) fn validate(&self, moves: impl Fn(&NodeId) -> bool) -> Checked {
        let [latitude_deg, longitude_deg] = [self.latitude_deg, self.longitude_deg];
        let [latitude, longitude] = [latitude_deg, longitude_deg].map(|deg| deg.unwrap_or(0.0));
        Geodetic::new(latitude, longitude, self.altitude_m).validate(&["geo"])?;
        let is_whole = latitude_deg.is_some() == longitude_deg.is_some();
        require(is_whole, &["geo"], || {
            "give both latitude_deg and longitude_deg, or neither".into()
        })?;
        // The geoid lies from 106 m below the ellipsoid to 86 m above it.
        let geoid_m = self.geoid_m.unwrap_or(0.0);
        within(geoid_m, -120.0..=120.0, &["geo", "geoid_m"])?;
        let bearing_deg = self.bearing_deg.unwrap_or(0.0);
        within(bearing_deg, -360.0..=360.0, &["geo", "bearing_deg"])?;
        for (id, place) in &self.boards {
            let path = ["geo", "boards", id.as_str()];
            place.validate(&path)?;
            require(!moves(id), &path, || {
                format!("{id} moves, so it has no fixed place on Earth")
            })?;
        }
        require(self.boards.len() >= self.boards_needed(), &["geo"], || {
            match (self.origin(), self.bearing_deg) {
                (Some(_), _) => "give bearing_deg, the direction of the map's y axis clockwise from true north, or one board's place in geo.boards",
                (_, Some(_)) => "give the origin's latitude_deg and longitude_deg, or one board's place in geo.boards",
                _ => "give latitude_deg, longitude_deg and bearing_deg, or the places of at least two boards in geo.boards",
            }
            .into()
        })
    }
}
