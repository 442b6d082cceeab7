use super::*;

#[test]
fn a_hang_frees_waiters_and_queued_buffers_and_ends_when_the_calls_return() {
    let workers = WorkerPool::new(HangDetector::new(Duration::from_millis(300), 1));
    let gate = Arc::new(Mutex::new(0));
    let closed = gate.lock();
    let stuck_job = |_| {
        let gate = gate.clone();
        workers.run(move || Ok(*gate.lock()))
    };
    let tasks: Vec<_> = (0..MAX_WORKER_THREADS + 10).map(stuck_job).collect();
    for task in tasks {
        assert_eq!(task.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
    assert!(Arc::strong_count(&gate) <= 1 + MAX_WORKER_THREADS);
    assert!(workers.run(|| Ok(())).wait().is_err());
    assert!(!workers.revive());

    drop(closed);
    let started = Instant::now();
    while !workers.revive() {
        assert!(started.elapsed() < Duration::from_secs(30));
        std::thread::yield_now();
    }
    assert_eq!(workers.run(|| Ok(7)).wait().unwrap(), 7);
}

#[test]
fn files_are_closed_though_the_queue_is_never_empty() {
    runtime::simulate(0, || {
        let workers = WorkerPool::new(HangDetector::new(Duration::from_secs(10), 1));
        let read = || {
            runtime::sleep(Duration::from_millis(8));
            Ok(())
        };
        let seek = |_| workers.run(read);
        let tasks: Vec<_> = (0..100 * MAX_WORKER_THREADS).map(seek).collect();
        let file = Arc::new(());
        drop(workers.defer_close(file.clone()));
        runtime::sleep(Duration::from_millis(20));
        assert_eq!(Arc::strong_count(&file), 1);
        tasks.into_iter().for_each(|task| task.wait().unwrap());
    });
}

const MS: Duration = Duration::from_millis(1);

fn taking(workers: &Arc<WorkerPool>, priority: IoPriority, time: Duration) -> JobHandle<Instant> {
    workers.run_in(priority, move |_| {
        runtime::sleep(time);
        Ok(Instant::now())
    })
}

#[test]
fn transfers_run_one_at_a_time_in_order_and_a_short_read_passes_them() {
    runtime::simulate(0, || {
        let (workers, start) = (WorkerPool::new(HangDetector::new(10_000 * MS, 1)), Instant::now());
        let priorities =
            [IoPriority::Write, IoPriority::ReadAhead, IoPriority::Write, IoPriority::Write];
        let tasks = priorities.map(|priority| taking(&workers, priority, 15 * MS));
        assert!(taking(&workers, IoPriority::Interactive, MS).wait().unwrap() < start + 5 * MS);
        for (place, task) in (1..).zip(tasks) {
            let due = start + place * 15 * MS;
            assert!((due..due + 5 * MS).contains(&task.wait().unwrap()));
        }
    });
}

#[test]
fn background_work_takes_a_quarter_of_a_disk_that_users_want_and_all_of_an_idle_one() {
    runtime::simulate(0, || {
        let workers = WorkerPool::new(HangDetector::new(10_000 * MS, 1));
        let seconds_for_background = |users_jobs| {
            let start = Instant::now();
            let background =
                Vec::from_iter((0..100).map(|_| taking(&workers, IoPriority::Background, 10 * MS)));
            let _users = Vec::from_iter(
                (0..users_jobs).map(|_| taking(&workers, IoPriority::Write, 10 * MS)),
            );
            let end = background.into_iter().map(|task| task.wait().unwrap()).max().unwrap();
            end.saturating_duration_since(start).as_secs_f64()
        };
        assert!((1.0..1.1).contains(&seconds_for_background(0)));
        let beside_users = seconds_for_background(1000);
        assert!((3.7..4.6).contains(&beside_users), "{beside_users}");
    });
}

#[test]
fn a_long_job_that_shows_progress_is_no_hang_and_ends_once_it_is_unwanted() {
    runtime::simulate(0, || {
        let (workers, start) = (WorkerPool::new(HangDetector::new(1000 * MS, 1)), Instant::now());
        let endless = workers.run_in(IoPriority::Immediate, |context| -> io::Result<()> {
            loop {
                runtime::sleep(500 * MS);
                context.report_progress()?;
            }
        });
        assert!(endless.wait_while(|| start.elapsed() < 60_000 * MS).is_none());
        drop(endless);
        runtime::sleep(600 * MS);
        assert_eq!(workers.running.count(), 0);
    });
}

#[test]
fn disks_that_wake_together_are_waited_for_but_not_for_ever() {
    runtime::simulate(0, || {
        let answers = |seconds: [u32; 4]| {
            let detector = HangDetector::new(10_000 * MS, 1);
            let wake = |time| {
                taking(&WorkerPool::new(detector.clone()), IoPriority::Immediate, time * 1000 * MS)
            };
            seconds.map(wake).map(|task| task.wait().is_ok())
        };
        assert_eq!(answers([24, 32, 40, 48]), [true; 4]);
        assert_eq!(answers([0, 0, 0, 40]), [true, true, true, false]);
        assert_eq!(answers([24, 32, 40, 90]), [true, true, true, false]);
        assert_eq!(answers([0, 0, 500, 500]), [true, true, false, false]);
    });
}

#[test]
fn a_read_in_the_background_stops_yielding_once_it_is_needed() {
    runtime::simulate(0, || {
        let workers = WorkerPool::new(HangDetector::new(10_000 * MS, 1));
        let background =
            Vec::from_iter((0..20).map(|_| taking(&workers, IoPriority::Background, 10 * MS)));
        taking(&workers, IoPriority::Interactive, MS).wait().unwrap();
        let (needed, start) = (taking(&workers, IoPriority::Background, 10 * MS), Instant::now());
        needed.promote();
        assert!(needed.wait().unwrap() < start + 25 * MS);
        assert!(background[19].poll(Duration::ZERO).is_none());
    });
}

#[test]
fn a_job_waits_for_its_time_only_while_no_other_is_queued() {
    runtime::simulate(0, || {
        let (workers, start) = (WorkerPool::new(HangDetector::new(300 * MS, 1)), Instant::now());
        let wait = |until| {
            workers.run_in(IoPriority::Background, move |context| {
                context.wait_while_queue_is_empty(until)
            })
        };
        wait(start + 1000 * MS).wait().unwrap();
        assert!(start.elapsed() >= 1000 * MS);
        let _waiting = wait(start + 9000 * MS);
        runtime::sleep(100 * MS);
        assert!(taking(&workers, IoPriority::Commit, MS).wait().unwrap() < start + 1200 * MS);
    });
}

#[test]
fn an_idle_pool_keeps_no_threads() {
    runtime::simulate(0, || {
        let workers = WorkerPool::new(HangDetector::new(10_000 * MS, 1));
        let jobs = [(); 3].map(|()| taking(&workers, IoPriority::Immediate, MS));
        jobs.into_iter().for_each(|job| _ = job.wait().unwrap());
        assert_eq!(workers.state.lock().threads, 3);
        runtime::sleep(WORKER_IDLE_TIMEOUT + 10 * MS);
        assert_eq!(workers.state.lock().threads, 0);
    });
}
