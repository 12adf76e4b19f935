//! Retention.

use chronoloc_tests::wait_until;

use crate::lab;

#[test]
fn by_age_it_spares_the_latest_estimate_and_the_numbering() {
    let (mut service, mut room) = lab(&[], 20);
    service
        .post("/v1/networks/lab/estimates", serde_json::json!({}))
        .ok();
    service.upload("lab", &room.rounds(10)).ok();
    service.latest("lab");
    service.stop();
    // As if the first twenty had been stored two days ago.
    service
        .sql("UPDATE rounds SET stored_s = stored_s - 172800 WHERE id % 1024 <= 20 RETURNING ''");
    service.restart(&[]);
    let (all, latest) = (service.rounds("lab"), service.latest("lab"));
    assert_eq!(all.len(), 30);

    service.restart(&["--retain-age", "1d"]);
    wait_until("the old rounds to go", || service.round_count("lab") == 10);
    assert_eq!(service.rounds("lab"), all[20..]);
    service.stop();
    service.sql("UPDATE rounds SET stored_s = 0; UPDATE estimates SET stored_s = 0; SELECT ''");
    service.restart(&[]);
    wait_until("the rest to go", || service.round_count("lab") == 0);
    assert_eq!(
        service.get("/v1/networks/lab/estimates").json()["estimates"],
        serde_json::json!([latest])
    );

    service.restart(&[]);
    assert_eq!(service.latest("lab"), latest);
    service.upload("lab", &room.rounds(1)).ok();
    assert_eq!(
        service
            .stream("lab", "")
            .unwrap()
            .estimate_at(31)
            .last_round,
        31
    );
}

#[test]
fn by_size_it_removes_the_oldest_and_shrinks_the_file() {
    let (mut service, _) = lab(&[], 4000);
    let all = service.rounds("lab");
    assert!(service.metric("database_bytes").unwrap() > 1.5e6);
    service.stop();
    service.restart(&["--retain-size", "1MB"]);
    wait_until("the database to shrink", || {
        service.metric("database_bytes").unwrap() <= 1e6
    });
    let kept = service.rounds("lab");
    assert!(
        kept.len() >= 1000 && all.ends_with(&kept),
        "{} are left",
        kept.len()
    );
    service.stop();
    service.assert_sound();
    if service.url.is_none() {
        assert!(service.database().metadata().unwrap().len() <= 1_050_000);
    }
}
