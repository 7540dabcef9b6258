<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>weft host</short>
  <description>Tunnels (UDP) and control traffic (TCP) from the other hosts of a weft cluster.</description>
  <port protocol="udp" port="4789"/>
  <port protocol="tcp" port="7462"/>
</service>
