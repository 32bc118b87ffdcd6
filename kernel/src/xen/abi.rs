//! The hypercall arguments that `xen-sys` lacks, named as in Xen's public headers.

pub const DOMID_SELF: u16 = 0x7ff0;

pub const HVMOP_SET_PARAM: u32 = 0;
pub const HVMOP_GET_PARAM: u32 = 1;
pub const HVM_PARAM_CALLBACK_IRQ: u32 = 0;
pub const HVM_PARAM_STORE_PFN: u32 = 1;
pub const HVM_PARAM_STORE_EVTCHN: u32 = 2;
pub const HVM_PARAM_CONSOLE_PFN: u32 = 17;
pub const HVM_PARAM_CONSOLE_EVTCHN: u32 = 18;
pub const HVM_PARAM_CALLBACK_TYPE_VECTOR: u64 = 2;

pub const XENMEM_DECREASE_RESERVATION: u32 = 1;
pub const XENMEM_CURRENT_RESERVATION: u32 = 3;
pub const XENMEM_ADD_TO_PHYSMAP: u32 = 7;
pub const XENMEM_MEMORY_MAP: u32 = 9;
pub const XENMAPSPACE_SHARED_INFO: u32 = 0;
pub const XENMAPSPACE_GRANT_TABLE: u32 = 1;

pub const GNTTABOP_MAP_GRANT_REF: u32 = 0;
pub const GNTTABOP_UNMAP_GRANT_REF: u32 = 1;
pub const GNTTABOP_COPY: u32 = 5;
pub const GNTTABOP_QUERY_SIZE: u32 = 6;
pub const GNTMAP_HOST_MAP: u32 = 2;
pub const GNTCOPY_SOURCE_GREF: u16 = 1;
pub const GNTCOPY_DEST_GREF: u16 = 2;
pub const GNTST_OKAY: i16 = 0;
pub const GNTST_GENERAL_ERROR: i16 = -1;

pub const VCPUOP_GET_RUNSTATE_INFO: u32 = 4;
pub const VCPUOP_SET_SINGLESHOT_TIMER: u32 = 8;

/// `struct xen_hvm_param`.
#[repr(C)]
pub struct XenHvmParam {
    pub domid: u16,
    pub pad: u16,
    pub index: u32,
    pub value: u64,
}

/// `struct xen_add_to_physmap`.
#[repr(C)]
pub struct XenAddToPhysmap {
    pub domid: u16,
    pub size: u16,
    pub space: u32,
    pub idx: u64,
    pub gpfn: u64,
}

/// `struct xen_memory_reservation`.
#[repr(C)]
pub struct XenMemoryReservation {
    pub extent_start: *const u64,
    pub nr_extents: u64,
    pub extent_order: u32,
    pub mem_flags: u32,
    pub domid: u16,
}

/// `struct xen_memory_map`.
#[repr(C)]
pub struct XenMemoryMap {
    pub nr_entries: u32,
    pub buffer: *mut u8,
}

/// `struct gnttab_query_size`.
#[repr(C)]
pub struct GnttabQuerySize {
    pub dom: u16,
    pub nr_frames: u32,
    pub max_nr_frames: u32,
    pub status: i16,
}

/// `struct gnttab_map_grant_ref`.
#[repr(C)]
pub struct GnttabMapGrantRef {
    pub host_addr: u64,
    pub flags: u32,
    pub r#ref: u32,
    pub dom: u16,
    pub status: i16,
    pub handle: u32,
    pub dev_bus_addr: u64,
}

/// `struct gnttab_unmap_grant_ref`.
#[repr(C)]
pub struct GnttabUnmapGrantRef {
    pub host_addr: u64,
    pub dev_bus_addr: u64,
    pub handle: u32,
    pub status: i16,
}

/// `struct gnttab_copy_ptr`, where `u` is a grant reference or a frame.
#[repr(C)]
pub struct GnttabCopyPtr {
    pub u: u64,
    pub domid: u16,
    pub offset: u16,
}

/// `struct gnttab_copy`.
#[repr(C)]
pub struct GnttabCopy {
    pub source: GnttabCopyPtr,
    pub dest: GnttabCopyPtr,
    pub len: u16,
    pub flags: u16,
    pub status: i16,
}

/// `struct vcpu_runstate_info`, with a name for each element of its `time`.
#[derive(Default)]
#[repr(C)]
pub struct VcpuRunstateInfo {
    pub state: i32,
    pub state_entry_time: u64,
    pub time_running: u64,
    pub time_runnable: u64,
    pub time_blocked: u64,
    pub time_offline: u64,
}

/// `struct vcpu_set_singleshot_timer`.
#[repr(C)]
pub struct VcpuSetSingleshotTimer {
    pub timeout_abs_ns: u64,
    pub flags: u32,
}

const _: () = assert!(size_of::<XenHvmParam>() == 16);
const _: () = assert!(size_of::<XenAddToPhysmap>() == 24);
const _: () = assert!(size_of::<XenMemoryReservation>() == 32);
const _: () = assert!(size_of::<XenMemoryMap>() == 16);
const _: () = assert!(size_of::<GnttabQuerySize>() == 16);
const _: () = assert!(size_of::<VcpuRunstateInfo>() == 48);
const _: () = assert!(size_of::<VcpuSetSingleshotTimer>() == 16);
