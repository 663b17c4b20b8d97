# The plan owns the cache. Run Varnish 7.0 or later with the secret in CACHEPLAN_TOKEN, and
# these flags:
#
#   varnishd -a :6081 -f /etc/varnish/cacheplan.vcl -s malloc,@STORE@ -p nuke_limit=0
#
# With nuke_limit=0, a full store refuses a fetch and evicts nothing.
@COMMON@
sub cacheplan_ordinary_scope {
    # There is none.
}

sub cacheplan_unplanned_miss {
    return (pass);
}

sub cacheplan_unplanned_response {
    set beresp.uncacheable = true;
}

sub cacheplan_choose_planned_store {
    # There is only one.
}
