//! What `fsck` and `status` advise when the nodes hold different states.

use crate::rig::*;

/// Makes a pool whose node 0 comes from a copy that has been opened since. The script `meanwhile`
/// is run on the pool.
fn with_a_node_from_a_copy(meanwhile: &str) -> Rig {
    let rig = Rig::new("--nodes 3");
    rig.shell(&format!(
        "epsfs scrub pool; cp -a pool backup; epsfs scrub backup; {meanwhile}
         rm -r pool/node-00; cp -a backup/node-00 pool/"
    ))
    .ok();
    rig
}

#[test]
fn fsck_advises_the_choice_and_does_not_claim_to_have_made_it() {
    // The fault names the time of the last opening, in seconds.
    for meanwhile in ["epsfs scrub pool; sleep 1", "true"] {
        let rig = with_a_node_from_a_copy(meanwhile);
        for command in ["epsfs fsck pool", "epsfs fsck --repair pool"] {
            let said = rig.shell(command).exits(4).out();
            assert!(said.contains("epsfs repair pool --choose N"), "{said}");
            assert!(!said.contains("corrected") && !said.contains("fsck --repair"), "{said}");
        }
        rig.shell("epsfs repair pool --choose 1").ok();
        rig.fsck(0);
    }
}

#[test]
fn status_leads_with_the_choice() {
    let rig = with_a_node_from_a_copy("true");
    assert_eq!(rig.status()["needs_choice"], true);
    let page = rig.shell("epsfs status pool").ok().out();
    let first = page.lines().find(|line| line.contains("problem:")).unwrap();
    assert!(first.contains("--choose") && !page.contains("part of its redundancy"), "{page}");
    let said = rig.shell("epsfs status pool --check").exits(2).out();
    assert!(said.contains("--choose") && !said.contains(" 0 segments"), "{said}");
}
