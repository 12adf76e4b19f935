//! `[geo]` and `[fences]`: what is refused, and fits to a known place.

use chronoloc_api::{
    Estimate, Frame, Geo, Geodetic, Network, NodeEstimate, Status, WarningCode, read_network,
};

const BOARDS: [[f64; 2]; 4] = [[40.0, 5.0], [90.0, 0.0], [85.0, 60.0], [30.0, 45.0]];

fn estimate(frame: Frame) -> Estimate {
    let mut estimate = Estimate::default();
    estimate.frame = frame;
    for (id, position) in BOARDS.into_iter().enumerate() {
        let mut node = NodeEstimate::new((id as u64).into());
        (node.status, node.position) = (Status::Located, Some(position.into()));
        estimate.nodes.push(node);
    }
    estimate
}

/// A flat network whose first `count` boards are stated where `origin` and `bearing_deg` put them.
fn surveyed(origin: Geodetic, bearing_deg: f64, count: usize, hand: f64) -> Network {
    let mut geo = Geo::default();
    for (id, [x, y]) in BOARDS.into_iter().take(count).enumerate() {
        let (azimuth, range_m) = ((hand * x).atan2(y) + bearing_deg.to_radians(), x.hypot(y));
        let place = origin.moved_by([range_m * azimuth.sin(), range_m * azimuth.cos(), 0.0]);
        geo.boards.insert((id as u64).into(), place);
    }
    let mut network = Network::default();
    (network.dimensions, network.geo) = (2, Some(geo));
    network
}

fn placed(frame: Frame, network: &Network) -> Estimate {
    network.validate().unwrap();
    let mut estimate = estimate(frame);
    estimate.place_on_earth(network);
    estimate
}

#[track_caller]
fn assert_refused(estimate: &Estimate, words: &str) {
    let geo = estimate.geo.as_ref().unwrap();
    assert!(geo.reference.is_none() && estimate.nodes.iter().all(|n| n.geodetic.is_none()));
    assert_eq!(estimate.warnings[0].code, WarningCode::NotOnEarth);
    assert!(geo.reason.as_ref().unwrap().contains(words), "{geo:?}");
}

#[test]
fn an_offset_agrees_with_pyproj() {
    let place = Geodetic::new(48.1, 11.5, Some(550.0)).moved_by([100.0, 200.0, 3.0]);
    assert!((place.latitude_deg - 48.101_798_522).abs() < 1e-9);
    assert!((place.longitude_deg - 11.501_342_555).abs() < 1e-9);
    assert!((place.altitude_m.unwrap() - 553.0039).abs() < 1e-4);
}

#[test]
fn whatever_is_left_out_is_fitted_anywhere_on_earth() {
    let places = [(-33.4, -70.6), (78.2, 15.6), (-16.8, 179.9995), (0.0, 0.0)];
    for ((latitude, longitude), bearing_deg) in places.into_iter().zip([30.0, 181.0, 270.0, 359.5])
    {
        let origin = Geodetic::new(latitude, longitude, Some(550.0));
        for (count, has_origin, has_bearing) in [
            (4, false, false),
            (2, false, false),
            (1, true, false),
            (1, false, true),
            (3, true, true),
        ] {
            let mut network = surveyed(origin, bearing_deg, count, 1.0);
            let geo = network.geo.as_mut().unwrap();
            geo.bearing_deg = has_bearing.then_some(bearing_deg);
            geo.latitude_deg = has_origin.then_some(latitude);
            geo.longitude_deg = has_origin.then_some(longitude);
            let fit = placed(Frame::Anchored, &network).geo.unwrap();
            let reference = fit.reference.unwrap();
            let off_m = origin.offset_to(&reference.origin);
            assert!(off_m.iter().all(|m| m.abs() < 2e-3), "{off_m:?}");
            assert!(
                (reference.bearing_deg - bearing_deg).abs() < 1e-4,
                "{fit:?}"
            );
            assert!(fit.misfit_m.unwrap() < 1e-3 && fit.residuals_m.len() == count);
        }
    }
}

#[test]
fn a_misfit_is_reported_and_a_gross_one_withholds_the_place() {
    let shifted = |east_m| {
        let mut network = surveyed(Geodetic::new(-33.4, -70.6, None), 30.0, 4, 1.0);
        let geo = network.geo.as_mut().unwrap();
        geo.bearing_deg = Some(30.0);
        let place = geo.boards.get_mut(&2.into()).unwrap();
        *place = place.moved_by([east_m, 0.0, 0.0]);
        placed(Frame::Anchored, &network)
    };
    // The mean takes a quarter of the shift.
    let fit = shifted(2.0).geo.unwrap();
    assert!((fit.residuals_m[&2.into()][0] - 1.5).abs() < 1e-3);
    assert!((fit.misfit_m.unwrap() - 0.75_f64.sqrt()).abs() < 1e-3);
    assert_eq!(fit.reference.unwrap().origin.altitude_m, None);
    assert_refused(&shifted(90.0), "2 is off most, by 67.5 m");
}

#[test]
fn a_mirror_image_is_refused_if_surveyed_and_undone_if_the_axes_were_a_choice() {
    let origin = Geodetic::new(-33.4, -70.6, Some(550.0));
    let mirrored = placed(Frame::Anchored, &surveyed(origin, 30.0, 4, -1.0));
    assert_refused(&mirrored, "swap x and y");
    for hand in [1.0, -1.0] {
        let whole = surveyed(origin, 30.0, 4, hand).geo.unwrap();
        let free = placed(Frame::AnchorFree, &surveyed(origin, 30.0, 3, hand));
        let off_m = whole.boards[&3.into()].offset_to(&free.nodes[3].geodetic.unwrap());
        assert!(off_m.iter().all(|m| m.abs() < 2e-3), "{off_m:?}");
    }
    let two = placed(Frame::AnchorFree, &surveyed(origin, 30.0, 2, 1.0));
    assert_refused(&two, "mirror image");
    let mut tilted = surveyed(origin, 30.0, 4, 1.0);
    tilted.dimensions = 3;
    assert_refused(&placed(Frame::AnchorFree, &tilted), "not anchored");
    let stated = read_network(b"geo = {latitude_deg = 1, longitude_deg = 2, bearing_deg = 3}");
    assert_refused(
        &placed(Frame::PartlyAnchored, &stated.unwrap()),
        "not anchored",
    );
}

#[test]
fn a_bad_origin_or_polygon_is_named_with_its_line() {
    #[rustfmt::skip]
    let cases = [
        ("[geo]\nlongitude_deg = 1\nlatitude_deg = 91", 3, "geo.latitude_deg: must be from -90 to 90"),
        ("[geo]\nlongitude_deg = nan", 2, "geo.longitude_deg: must be"),
        ("[geo]\nlatitude_deg = 1", 1, "both latitude_deg and longitude_deg"),
        ("[geo]\nlatitude_deg = 1\nlongitude_deg = 1", 1, "give bearing_deg"),
        ("[geo]\nlat = 1", 2, "unknown field `lat`"),
        ("[geo]\ngeoid_m = 550", 2, "geo.geoid_m"),
        ("nodes.T.mobile = true\n[geo.boards]\nT = {latitude_deg = 1, longitude_deg = 1}", 3, "T moves"),
        ("[fences.a]\npolygon = [[0, 0], [1, 1], [0, 0]]", 2, "needs 3 to 256 different corners"),
        ("[fences.a]\npolygon = [[0, 0], [1, 1], [2, 2]]", 2, "in one line"),
        ("[fences.a]\npolygon = [[0, 0], [1, 1], [1, 0], [0, 1]]", 2, "in order round the outline"),
        ("[fences.a]\npolygon = [[0, 0], [1, 0],\n[1, 1, 1]]", 3, "polygon.2: has 3 coordinates"),
        ("[fences.a]\ncenter = [0, 0]", 1, "both center and radius_m"),
        ("[fences.a]\ncentre = [0, 0]\nradius_m = -1", 3, "fences.a.radius_m"),
        ("[fences.a]\ncenter = [0, 0]\nradius_m = 1\nheight_range = [2, 1]", 4, "lowest height first"),
        ("[fences.\"\"]\ncenter = [0, 0]\nradius_m = 1", 1, "a name has 1 to 64"),
    ];
    for (text, line, words) in cases {
        let error = read_network(text.as_bytes()).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
        assert_eq!(error.line, Some(line), "{error}");
    }
    let notched = "fences.a.polygon = [[0,0],[1,0],[1,1],[2,1],[2,0],[3,0],[3,2],[3,3],[0,3]]";
    read_network(notched.as_bytes()).unwrap();
}
