//! The codes' own repair plans in a volume, and the two versions of the coupled code.

use super::*;

const FILE_BYTES: usize = 170 * KIB;

fn testbed(geometry: (usize, usize), code: CodeKind) -> Testbed {
    let shape = |machine: &mut Machine| machine.max_sub_chunk_bytes = 4;
    Testbed::new(geometry, 5000 * KIB, code, Rng::with_seed(0), shape)
}

fn data_files(testbed: &Testbed, bay: usize) -> Vec<Vec<u8>> {
    let read = |name: String| on_media(testbed, bay, |it| content_of(it, &name).written.clone());
    names(testbed, bay, "shards/0").into_iter().map(read).collect()
}

#[test]
fn each_plan_rebuilds_to_the_byte_past_a_helper_that_is_rotten_or_has_lost_its_files() {
    let cases: [(_, _, &[usize]); 6] = [
        (CodeKind::Emscr, (16, 5), &[6]),
        (CodeKind::Emscr, (16, 5), &[2, 10]),
        (CodeKind::Coupled, (16, 5), &[2, 7]),
        (CodeKind::Coupled, (8, 3), &[1, 6]),
        (CodeKind::CoupledV2, (8, 3), &[4]),
        (CodeKind::CoupledV2, (12, 3), &[1, 6]),
    ];
    let harms: [fn(&mut Media, &str); 2] = [
        |media, name| {
            let invert = |bytes: &mut Vec<u8>| {
                let middle = bytes.len() / 2;
                bytes[middle..].iter_mut().for_each(|byte| *byte = !*byte);
            };
            content_of(media, name).rot(invert);
        },
        |media, name| _ = media.names.remove(name),
    ];
    for (code, geometry, lost) in cases {
        simulate(0, move || {
            let testbed = &testbed(geometry, code);
            let admin = open(testbed);
            put_sealed(&admin.volume, 0, FILE_BYTES);
            let files = || Vec::from_iter(lost.iter().map(|&bay| data_files(testbed, bay)));
            let before = files();
            assert!(!before[0].is_empty());
            for (helper, harm) in [0, 5].into_iter().flat_map(|it| harms.map(|harm| (it, harm))) {
                for name in names(testbed, helper, "shards/0") {
                    on_media(testbed, helper, |media| harm(media, &name));
                }
                lost.iter().for_each(|&bay| testbed.destroy(bay));
                assert_eq!(admin.repair().unwrap().failed_segments, 0);
                assert!(files() == before, "{code} {geometry:?} without {lost:?} and {helper}");
                admin.scrub().unwrap();
            }
            check(&admin.volume, 0, FILE_BYTES);
            admin.close().unwrap();
        });
    }
}

fn codes_of_packs(admin: &Admin) -> Vec<CodeKind> {
    let mut packs = admin.volume.store().packs().table().all();
    packs.retain(|pack| !pack.id().is_metadata());
    let mut codes = Vec::from_iter(packs.iter().map(|pack| pack.info().code));
    codes.dedup();
    codes
}

#[test]
fn the_first_coupled_code_is_converted_only_on_request_and_where_its_bytes_differ() {
    for (parity, is_rewritten) in [(2, false), (3, true), (4, false)] {
        simulate(0, move || {
            let admin = mount(&testbed((8, parity), CodeKind::Coupled));
            put_sealed(&admin.volume, 0, FILE_BYTES);
            assert_eq!(admin.convert(None, Some(parity), None).unwrap(), 0);
            pause(20);
            assert_eq!(codes_of_packs(&admin), [CodeKind::Coupled]);

            assert_eq!(
                admin.convert(Some(CodeKind::CoupledV2), None, None).unwrap() > 0,
                is_rewritten
            );
            pause(20);
            let stored = if is_rewritten { CodeKind::CoupledV2 } else { CodeKind::Coupled };
            assert_eq!(codes_of_packs(&admin), [stored]);
            put_sealed(&admin.volume, 1, KIB);
            let status = admin.status();
            assert!(status.code == CodeKind::Coupled && status.segments.keys().eq(["coupled"]));
            check(&admin.volume, 0, FILE_BYTES);
            admin.close().unwrap();
        });
    }
}

#[test]
fn a_change_of_parity_brings_the_latest_version_of_the_code() {
    simulate(0, || {
        let admin = mount(&testbed((8, 2), CodeKind::Coupled));
        put_sealed(&admin.volume, 0, FILE_BYTES);
        admin.convert(None, Some(3), None).unwrap();
        assert_eq!(codes_of_packs(&admin), [CodeKind::CoupledV2]);
        check(&admin.volume, 0, FILE_BYTES);
        admin.close().unwrap();
    });
}
