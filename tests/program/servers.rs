//! File servers on top of a mount, each in a network of its own, while two nodes are rebuilt.

use std::fs;

use crate::rig::*;

/// Defines `rebuilding`, which runs a command for as long as a repair of two nodes takes, and checks
/// that it ran within that.
const PRELUDE: &str = r#"
    ip link set lo up; chmod 755 .; head -c 24M /dev/urandom > original; mkdir -m 777 mnt/share
    cp original mnt/share/large; chmod 644 mnt/share/large; sync mnt/share/large
    await() { for _ in $(seq 300); do if "$@"; then return; fi; sleep 0.2; done; false; }
    is() { epsfs status mnt --json | grep -q "^  \"state\": \"$1\""; }
    rebuilding() {
      until rm -rf pool/node-01 pool/node-04; do :; done; await is repairing
      dd if=mnt/share/large iflag=nocache count=0; "$@"; is repairing
      until is healthy; do "$@"; done
    }"#;

/// The script's processes end with it, and can reach no service of the machine's.
fn serve(script: &str) {
    let mut rig = Rig::new("--nodes 6 --parity 2");
    rig.mount("allow_other,repair_rate=2M");
    fs::write(rig.dir.join("server"), format!("{PRELUDE}\n{script}")).unwrap();
    rig.shell_in_namespace(
        "mkdir sockets; mount --bind /run/epsfs sockets; mount -t tmpfs none /run
         mkdir /run/epsfs; mount --bind sockets /run/epsfs
         timeout 200 unshare --net --pid --kill-child bash -euxo pipefail server",
    )
    .ok();
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs root, samba, smbclient and iproute2"]
fn samba_serves_it_with_its_lists_and_previous_versions() {
    serve(
        r#"mkdir samba; { echo '[global]'; for kind in private lock state cache pid; do echo "$kind directory = $PWD/samba"; done | sed 's/^private directory/private dir/'
             printf '%s\n' "ncalrpc dir = $PWD/samba/rpc" "log file = $PWD/samba/log" 'interfaces = 127.0.0.1' 'bind interfaces only = yes' \
               'map to guest = bad user' 'load printers = no' '[share]' "path = $PWD/mnt/share" 'guest ok = yes' 'read only = no' \
               'vfs objects = shadow_copy2' "shadow:mountpoint = $PWD/mnt" 'shadow:snapdir = .epsfs/snapshot' 'shadow:format = auto-%Y.%m.%d-%H.%M.%S'; } > smb.conf
           smbd -F --no-process-group -s smb.conf > samba/out 2>&1 &
           client() { smbclient -s smb.conf -N //127.0.0.1/share -c "$1"; }
           await client ls
           echo secret > mnt/share/private; chmod 600 mnt/share/private
           if client 'get private got'; then exit 1; fi
           setfacl -m u:nobody:r mnt/share/private; client 'get private got'; grep secret got
           echo earlier > mnt/share/letter; epsfs snapshot create mnt auto-2024.01.02-03.04.05; echo later > mnt/share/letter
           client 'allinfo letter' | grep @GMT-2024.01.02-03.04.05; client 'get @GMT-2024.01.02-03.04.05/letter got'; grep earlier got
           setfacl -d -m g:7:rw mnt/share; head -c 100K original > small
           round() { client 'get large got; put small new; get new back'; cmp original got; cmp small back; }
           rebuilding round; getfacl -n mnt/share/new | grep '^group:7:rw'"#,
    );
}

#[test]
#[ignore = "needs root, nfs-ganesha-vfs, libnfs-utils and iproute2"]
fn an_nfs_server_serves_it() {
    serve(
        r#"mkdir ganesha; cat > ganesha.conf <<END
             NFS_CORE_PARAM { Protocols = 4; Enable_RQUOTA = false; Enable_NLM = false; }
             NFSV4 { Graceless = true; RecoveryRoot = $PWD/ganesha; }
             EXPORT { Export_Id = 1; Path = $PWD/mnt/share; Pseudo = /share; Access_Type = RW; Squash = None; SecType = sys; FSAL { Name = VFS; } }
END
           ganesha.nfsd -F -f $PWD/ganesha.conf -L $PWD/ganesha/log -p $PWD/ganesha/pid > ganesha/out 2>&1 &
           url() { echo "nfs://127.0.0.1/share/$1?version=4"; }
           await nfs-ls "$(url '')" || { cat ganesha/log >&2; false; }
           head -c 3K original > small; count=0
           round() {
             nfs-cat "$(url large)" | cmp - original; count=$((count + 1))
             nfs-cp small "$(url new-$count)"; cmp small mnt/share/new-$count
           }
           rebuilding round"#,
    );
}
