//! Floor plans, renaming, turning the axes, and the planner.

use chronoloc_tests::{Room, Service, chronoloc, positions, postgres::Postgres, wait_until};
use serde_json::json;

use crate::{furnish, lab, sqlite_lab};

const PLAN: &str = "/v1/networks/lab/floor-plan";
const PICTURE: &str = "/v1/networks/lab/floor-plan/image";

/// The start of a PNG file, which is all that the service reads.
fn png(width: u32, height: u32) -> Vec<u8> {
    let head = b"\x89PNG\r\n\x1a\n\0\0\0\x0dIHDR";
    [
        &head[..],
        &width.to_be_bytes(),
        &height.to_be_bytes(),
        b"\x08\x02\0\0\0",
    ]
    .concat()
}

pub fn add_plan(service: &Service) {
    service
        .send("PUT", PICTURE, "image/png", png(800, 600))
        .ok();
    service
        .put(PLAN, json!({"metres_per_pixel": 0.05, "turn_deg": 30}))
        .ok();
}

#[test]
fn a_floor_plan_is_checked_kept_in_a_backup_and_deleted_with_its_network() {
    let (service, _) = sqlite_lab(5);
    service.put(PLAN, json!({})).refused(404, "no floor plan");
    let put = |picture: &[u8]| service.send("PUT", PICTURE, "image/png", picture);
    put(b"<svg onload='alert(1)'></svg>").refused(422, "PNG or a JPEG");
    put(&png(10_000, 10_000)).refused(422, "10000 by 10000");
    put(&[png(9, 9), vec![0; 8 << 20]].concat()).refused(413, "smaller");
    add_plan(&service);
    service
        .put(PLAN, json!({"metres_per_pixel": 0}))
        .refused(422, "metres_per_pixel");

    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("chronoloc.db");
    let backup = chronoloc()
        .arg("backup")
        .arg(copy)
        .current_dir(&service.folder)
        .output();
    assert!(backup.unwrap().status.success());
    let restored = Service::start_with(folder, |command| command);
    assert_eq!(restored.get(PLAN).ok().json()["metres_per_pixel"], 0.05);
    let picture = restored.send("HEAD", PICTURE, "", "").ok();
    assert_eq!(picture.header("content-type"), "image/png");
    assert_eq!(
        picture.header("content-length"),
        png(800, 600).len().to_string()
    );
    restored.delete(PLAN).ok();
    restored.get(PICTURE).refused(404, "no floor plan");

    service.delete("/v1/networks/lab").ok();
    wait_until("the plan is cleared", || {
        service.sql("SELECT CAST(count(*) AS TEXT) FROM floor_plans") == "0"
    });
}

/// Renames through `one`, and looks through `other`.
fn rename(one: &Service, other: &Service, room: &mut Room) {
    add_plan(one);
    let (before, rounds) = (other.latest("lab"), other.rounds("lab"));
    one.put("/v1/networks/taken", json!({})).ok();
    let rename = |name: &str| one.post("/v1/networks/lab/rename", json!({"name": name}));
    rename("taken").refused(409, "already");
    rename("..").refused(422, "name");
    rename("hall").ok();
    other.get("/v1/networks/lab").refused(404, "lab");
    assert_eq!(other.rounds("hall"), rounds);
    assert_eq!(
        other.get("/v1/networks/hall/floor-plan").ok().json()["turn_deg"],
        30.0
    );
    other.upload("hall", &room.rounds(1)).ok();
    wait_until("it goes on", || {
        other.latest("hall").last_round == before.last_round + 1
    });
    positions::assert_near(&other.latest("hall"), &positions::located(&before), 0.05);
    other.upload("lab", &room.rounds(1)).ok();
    assert_eq!(
        (one.rounds("lab").len(), one.rounds("hall").len()),
        (1, rounds.len() + 1)
    );
}

#[test]
fn a_renamed_network_keeps_all_and_frees_its_name() {
    let (service, mut room) = lab(&[], 30);
    rename(&service, &service, &mut room);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_network_is_turned_and_renamed_through_a_replica_that_does_not_own_it() {
    let url = Postgres::shared().database();
    let (owner, mut room) = furnish(Service::replica(&url, &[]), 30);
    let other = Service::replica(&url, &[]);
    turn(&other);
    rename(&other, &owner, &mut room);
}

/// Mirrors and turns, which takes (x, y) to (−y, −x).
fn turn(service: &Service) {
    let mut expected = positions::located(&service.latest("lab"));
    for point in expected.values_mut() {
        (point[0], point[1]) = (-point[1], -point[0]);
    }
    for change in [json!({"mirror": true}), json!({"turn_deg": 90})] {
        service.post("/v1/networks/lab/axes", change).ok();
    }
    let batch = service
        .post("/v1/networks/lab/estimates", json!({}))
        .estimate();
    positions::assert_near(&batch, &expected, 0.05);
    positions::assert_near(&service.latest("lab"), &expected, 0.05);
}

#[test]
fn the_axes_turn_with_all_that_is_stated_and_stay_turned() {
    let (mut service, mut room) = lab(&[], 30);
    turn(&service);
    let turned = positions::located(&service.latest("lab"));
    service.stop();
    service.restart(&[]);
    service.upload("lab", &room.rounds(1)).ok();
    positions::assert_near(&service.latest("lab"), &turned, 0.05);

    let mut description = Room::description();
    description["nodes"] = json!({"A": {"position": turned.values().next()}});
    description["fences"] = json!({"dock": {"center": [1, 2], "radius_m": 1}});
    service.put("/v1/networks/lab", description).ok();
    turn(&service);
    let fences = &service.get("/v1/networks/lab").json()["fences"];
    assert_eq!(fences["dock"]["center"], json!([-2.0, -1.0]));
}

#[test]
fn the_plan_fence_events_and_bridge_of_a_past_database_are_served() {
    let (past, folder) = (
        crate::repository("tests/fixtures/database-5"),
        tempfile::tempdir().unwrap(),
    );
    let database = folder.path().join("chronoloc.db");
    std::fs::copy(past.join("database.sqlite"), database).unwrap();
    let service = Service::on_sqlite(folder, |command| command);
    let saved = |name| std::fs::read(past.join(name)).unwrap();
    let saved_json = |name| serde_json::from_slice::<serde_json::Value>(&saved(name)).unwrap();
    assert_eq!(service.get(PLAN).json(), saved_json("floor-plan.json"));
    let events = service.get("/v1/networks/lab/fence-events").json();
    assert_eq!(events["events"], saved_json("fence-events.json")["events"]);
    let bridges = service.get("/v1/networks/lab/bridges").json();
    assert_eq!(bridges["bridges"].as_array().unwrap().len(), 1);
    let picture = service.send("HEAD", PICTURE, "", "").ok();
    assert_eq!(picture.header("content-type"), "image/png");
    assert_eq!(
        picture.header("content-length"),
        saved("floor-plan.png").len().to_string()
    );
}

#[test]
fn a_read_token_may_plan() {
    let service = Service::start(&["--token", "writer", "--read-token", "reader"]);
    let plan = |body| service.bearing("reader").post("/v1/plans", body);
    let boards = json!({"A": [0, 0], "B": [12, 0], "C": [12, 6], "D": [0, 6]});
    let forecast = plan(json!({"boards": boards, "cells": 4})).ok().json();
    assert_eq!(forecast["grid"]["step_m"], json!([3.0, 3.0]));
    assert_eq!(forecast["coverage"]["covered_share"], 1.0);
    plan(json!({"boards": {"A": [0]}})).refused(422, "boards.A");
    plan(json!({"boards": boards, "reach": 3})).refused(422, "reach");
}
