"""Hot standby: several instances run one unit, and etcd elects the one that writes its outputs.

The elected instance is the unit's *owner*. docs/explanation/standby.md gives the guarantees.

    leader_election   claiming a unit, taking over after a failure, and planned handover
    lease             keeping this instance's etcd lease alive, and watching the keys
    fencing           allowing writes only under a valid lease, and with the current epoch
    replication       the owner writes set points, modes and retunes to etcd
    replica           a standby copies them from etcd, and resumes from them at a takeover
    membership        which instances are running, and which of them should own each unit
    fleet, member     starting and stopping all of this with the service
"""
