//! The protocol, among simulated boards.

mod air;

use air::Air;
use chronoloc_firmware_core::{Id, Node, Output};

/// Asserts that for five seconds no frames collide, and all boards in reach hear each other.
#[track_caller]
fn assert_settled(air: &mut Air, case: impl std::fmt::Debug) {
    air.run(5.0);
    assert_eq!(air.collisions, 0, "{case:?}");
    let on: Vec<usize> = (0..air.boards.len())
        .filter(|&b| air.boards[b].node.is_some())
        .collect();
    for (&a, &b) in on.iter().flat_map(|a| on.iter().map(move |b| (a, b))) {
        let count = air.received.get(&(a, b)).copied().unwrap_or(0);
        assert!(
            a == b || !(air.reaches)(a, b) || count >= 44,
            "{case:?}: {b} heard {a} {count} times"
        );
    }
}

#[test]
fn boards_that_start_together_find_slots_and_any_one_prints_all_stamps() {
    for count in [2, 3, 5, 8, 12, 13, 16] {
        for seed in 0..20 {
            let mut air = Air::started(seed, count);
            air.run(if count > 13 { 15.0 } else { 6.0 });
            assert_settled(&mut air, (count, seed));
            assert_eq!(
                air.printed(seed as usize % count).len(),
                count * count,
                "{count} {seed}"
            );
        }
    }
}

#[test]
fn the_port_carries_the_rates_in_the_manual() {
    for (count, hz) in [
        (5, 10.0),
        (6, 6.7),
        (8, 5.0),
        (10, 2.6),
        (12, 2.0),
        (16, 1.4),
    ] {
        let mut air = Air::started(1, count);
        air.run(20.0);
        // Long enough for each counter to wrap.
        air.run(40.0);
        let found_hz = f64::from(air.printed(0)[&(1, 1)]) / 40.0;
        println!("{count} boards: {found_hz} Hz");
        assert!(
            (0.95 * hz..1.05 * hz).contains(&found_hz),
            "{count} boards: {found_hz} Hz"
        );
        assert_eq!(air.boards[0].output.dropped_lines(), 0);
    }
}

#[test]
fn any_board_may_leave_and_come_back_without_costing_the_others_a_frame() {
    let mut air = Air::started(1, 12);
    air.run(6.0);
    for board in 0..12 {
        air.switch_off(board);
        assert_settled(&mut air, board);
        air.switch_on(board);
        air.run(2.0);
        assert_eq!(air.collisions, 0);
    }
    assert_settled(&mut air, "all");
    assert_eq!(air.printed(0).len(), 144);
}

#[test]
fn late_joiners_fit_in() {
    for seed in 0..20 {
        let mut air = Air::new(seed, 12);
        for board in 0..12 {
            air.switch_on(board);
            air.run(0.037 * (1 + seed) as f64);
        }
        air.run(5.0);
        assert_settled(&mut air, seed);
    }
}

#[test]
fn heavy_loss_brings_few_collisions_and_no_wrong_stamp() {
    for seed in 0..10 {
        let mut air = Air::started(seed, 12);
        air.loss = 0.3;
        air.run(10.0);
        air.run(30.0);
        let received: u32 = air.received.values().sum();
        assert!(
            air.collisions < received / 100,
            "seed {seed}: {} of {received}",
            air.collisions
        );
        assert_eq!(air.printed(0).len(), 144);
    }
}

#[test]
fn boards_hidden_from_each_other_get_different_slots() {
    let layouts: [fn(usize, usize) -> bool; 3] = [
        |a, b| a == 0 || b == 0,
        |a, b| a.abs_diff(b) == 1,
        |a, b| [1, 2, 10, 11].contains(&a.abs_diff(b)),
    ];
    for (layout, reaches) in layouts.into_iter().enumerate() {
        for seed in 0..20 {
            let mut air = Air::started(seed, 12);
            (air.reaches, air.has_capture) = (Box::new(reaches), seed % 2 == 0);
            air.run(30.0);
            assert_settled(&mut air, (layout, seed));
        }
    }
}

#[test]
fn a_board_out_of_the_wired_ones_reach_is_printed_as_others_hear_it() {
    let mut air = Air::started(1, 6);
    air.reaches = Box::new(|a, b| a + b != 5 || a * b != 0);
    air.run(10.0);
    assert_settled(&mut air, ());
    let printed = air.printed(0);
    assert!(
        (1..5).all(|board| printed.contains_key(&(board, 5)) && !printed.contains_key(&(5, board)))
    );
}

#[test]
fn two_groups_that_meet_become_one() {
    for seed in 0..20 {
        let mut air = Air::new(seed, 12);
        air.reaches = Box::new(|a, b| a / 6 == b / 6);
        for board in 0..12 {
            air.switch_on(board);
            air.run(if board == 5 { 0.013 * seed as f64 } else { 0.0 });
        }
        air.run(10.0);
        air.reaches = Box::new(|_, _| true);
        air.run(6.0);
        assert_settled(&mut air, seed);
    }
}

#[test]
fn a_link_that_works_one_way_does_not_unsettle_the_rest() {
    let mut air = Air::started(1, 8);
    air.reaches = Box::new(|a, b| (a, b) != (2, 3));
    air.run(20.0);
    assert_settled(&mut air, ());
}

#[test]
fn boards_beyond_the_sixteenth_wait_for_a_slot() {
    let mut air = Air::started(1, 19);
    air.run(40.0);
    let slot = |air: &Air, board: usize| air.boards[board].node.as_ref()?.slot();
    let senders = |air: &Air| {
        (0..19)
            .filter(|&board| slot(air, board).is_some())
            .collect::<Vec<_>>()
    };
    air.run(5.0);
    assert_eq!((senders(&air).len(), air.collisions), (16, 0));
    air.switch_off(senders(&air)[0]);
    air.run(10.0);
    assert_eq!(senders(&air).len(), 16);
}

#[test]
fn no_frame_or_stamp_makes_a_board_panic() {
    let (mut rng, mut output) = (fastrand::Rng::with_seed(1), Output::default());
    let (mut node, mut accepted) = (Node::new(Id::new(1), u16::MAX, 0), 0);
    for _ in 0..50_000 {
        let mut bytes: Vec<u8> = (0..rng.usize(16..140)).map(|_| rng.u8(..)).collect();
        (bytes[0], bytes[1], bytes[10]) = (0xC7, 1, rng.u8(..17));
        accepted += u32::from(node.receive(&bytes, rng.u64(..1 << 40)));
        let _ = node.poll(rng.u64(..1 << 40), &mut output);
    }
    assert!(accepted > 1_000);
}
