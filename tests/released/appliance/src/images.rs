//! `quod::qed`, and images by name.

use quod::block::{ByteOffset, RamDisk};
use quod::qed::{self, Backing, CheckReport, CreateOptions, Header, Image, OpenOptions, Probe};
use quod::storage::{BackingChoice, Error, ImageOptions, MAX_CHAIN_DEPTH};
use quod::{Access, System};

pub async fn run(system: &System) -> quod::Result {
    let ram = || RamDisk::create(system.runtime(), 512, 2048);
    let (base, host, packed) = (ram()?, ram()?, ram()?);
    assert!(matches!(
        qed::probe(&host).await,
        Err(qed::Error::NotQed(_))
    ));
    base.write_at(ByteOffset(0), b"base").await?;
    let new = CreateOptions::new(4 << 20).cluster_size(4096).table_size(2);
    let new = new.backing(Backing::new("base", true));
    let header: Header = new.header()?;
    assert_eq!((header.size(), header.cluster_size()), (4 << 20, 4096));
    assert!(header.empty_size() < header.fully_allocated_size());
    qed::create(&host, &new).await?;

    let probe: Probe = qed::probe(&host).await?;
    let backing = probe.header().backing().ok_or("no backing file")?;
    assert!(backing.name == "base" && backing.raw);
    let options = OpenOptions::default().backing(Some(base.clone()));
    let options = options.read_only(true).cache_bytes(64 << 10);
    let image: Image = probe.open(&options.map_bytes(64 << 10)).await?;
    image.make_writable().await?;
    image.disk().write_at(ByteOffset(0), b"c").await?;
    image.resize(8 << 20).await?;
    image.disk().flush().await?;
    assert!(!image.has_unwritten_tables() && image.header().table_size() == 2);
    image.close().await?;
    let report: CheckReport = qed::check(&host).await?;
    assert!(report.is_sound() && report.problems.is_empty() && !report.needs_check);
    assert_eq!((report.data_clusters, report.errors), (1, 0));
    assert_eq!(qed::repair(&host).await?.repaired, 0);
    assert!(qed::pack(&host, &packed).await? < 1 << 20);

    let storage = system.storage();
    storage.attach("base", base)?;
    storage.attach("top", packed)?;
    storage.attach("new", ram()?)?;
    let wary = ImageOptions::default().backing(BackingChoice::Refuse);
    let refused = storage.open_image("top", &wary).await;
    assert!(matches!(refused, Err(Error::BackingRefused { .. })));
    let chosen = ImageOptions::default().backing(BackingChoice::Device("base".into()));
    let top = storage.open_image("top", &chosen.read_only(true)).await?;
    assert_eq!((top.name(), top.backing()), ("top.qed", Some("base")));
    assert_eq!(top.image_header().map(|it| it.size()), Some(8 << 20));
    let mut word = [0; 4];
    top.disk().read_at(ByteOffset(0), &mut word).await?;
    assert_eq!(&word, b"case");
    let busy = storage.open_device("base", Access::Write).await;
    assert!(matches!(busy, Err(Error::InUse { .. })));
    storage.sync_contents(&top).await?;
    drop(top);
    storage.close_image("top").await?;

    let small = CreateOptions::new(1 << 20).cluster_size(4096);
    storage.create_image("new", &small, None).await?;
    storage.resize_image("new", 2 << 20).await?;
    storage.close_image("new").await?;
    assert!(storage.check_image("new").await?.is_sound());
    assert!(storage.repair_image("new").await?.is_sound());
    assert!(MAX_CHAIN_DEPTH >= 32);
    for name in ["new", "top", "base"] {
        storage.detach(name).await?;
    }
    Ok(())
}
